"""Parses one expression of a formula into a tree. The text is untrusted, and is never run."""

import ast
import math
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

from torchedu.errors import InputError, suggestion

MAX_LENGTH, MAX_DEPTH, MAX_TEXT, MAX_PLACES = 2000, 60, 200, 15
EQUAL_WITHIN = 1e-12  # relatively, so that 1.1 * 100 is 110 as it is in a law

OVER_PLACES = ("sum", "mean", "median", "highest", "lowest", "rank")
# The least and the most arguments of each function.
_FUNCTIONS = {"min": (2, 100), "max": (2, 100), "clip": (3, 3), "where": (3, 3), "round": (1, 2)}
_FUNCTIONS |= dict.fromkeys(("abs", "floor", "ceil", "log", "exp", "normal_cdf", *OVER_PLACES), (1, 1))
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_ADVICE: dict[type, str] = {
    ast.BitXor: " Write a power as **.",
    ast.BitAnd: " Write `and`.",
    ast.BitOr: " Write `or`.",
    ast.IfExp: " Write where(test, a, b).",
    ast.Tuple: " Write numbers without commas.",
}


class Node(NamedTuple):
    """A "number", "text" or "name" with its `value`, or else an operator or function with its `arguments`.

    The value of `round` is its places, and that of a function over places is the column of its `by=`.
    """

    kind: str
    value: Any = None
    arguments: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    def names(self) -> list[str]:
        """Every name that it reads, those of `by=` included."""
        return [node.value for node in self.walk() if node.kind in ("name", *OVER_PLACES) and node.value]


def parse(source: str, where: str) -> Node:
    """The tree of `source`. An error starts with `where`, and gives the place in the text."""
    if len(source) > MAX_LENGTH:
        raise InputError(
            f"{where} has {len(source):,} characters; the limit is {MAX_LENGTH:,}. Use more steps."
        )
    return _Parser(re.sub(r"\s", " ", source).strip(), where).parse()


class _Parser:
    def __init__(self, source: str, where: str) -> None:
        self.source, self.where = source, where

    def parse(self) -> Node:
        # Python would skip a comment, and read an escape or a prefix of a string in a way of its own.
        unquoted = re.sub(r"""'[^'\\]*'|"[^"\\]*\"""", lambda text: "'" * len(text[0]), self.source)
        if odd := re.search(r"[#\\]|(?<=\d)(?![eE][-+\d])[^\W\d_]", re.sub(r"[^\W\d]\w*", _blank, unquoted)):
            self.refuse_at(odd.start(), f"'{odd[0]}' cannot stand here.")
        try:
            tree = ast.parse(self.source, mode="eval").body
        except SyntaxError as error:
            cause = "it is empty" if not self.source else error.msg.split(". ")[0].rstrip(".?")
            advice = (
                " Compare with ==." if re.search(r"(?<![=<>!])=(?!=)", re.sub(r"by *=", "", unquoted)) else ""
            )
            self.refuse_at((error.offset or len(self.source)) - 1, f"this cannot be read ({cause}).{advice}")
        except (ValueError, RecursionError, MemoryError):
            self.refuse_at(0, "this is nested too deeply, or holds a character that cannot be read.")
        return self.node(tree, 1)

    def refuse_at(self, position: int, cause: str) -> NoReturn:
        position = max(min(position, len(self.source) - 1), 0)
        near = self.source[position : position + 30]
        raise InputError(f"{self.where}, at character {position + 1} ({near!a}): {cause}")

    def position(self, node: ast.expr) -> int:
        """`ast` counts bytes."""
        return len(self.source.encode()[: node.col_offset].decode(errors="ignore"))

    def refuse(self, node: ast.expr, cause: str) -> NoReturn:
        self.refuse_at(self.position(node), cause)

    def node(self, node: ast.expr, depth: int, may_be_text: bool = False) -> Node:
        if depth > MAX_DEPTH:
            self.refuse(node, f"this is nested more than {MAX_DEPTH} deep. Use more steps.")

        def inner(*parts: ast.expr, may_be_text: bool = False) -> tuple[Node, ...]:
            return tuple(self.node(part, depth + 1, may_be_text) for part in parts)

        match node:
            case ast.Constant(value=str() as text):
                if not may_be_text or len(text) > MAX_TEXT:
                    self.refuse(node, f"text can only be compared by == or !=, up to {MAX_TEXT} characters.")
                return Node("text", text)
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                if not abs(number) < 1e300:
                    self.refuse(node, "this number is too large.")
                return Node("number", float(number))
            case ast.Name(id=name):
                return Node("name", name)
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                return Node(_ARITHMETIC[type(operator)], None, inner(left, right))
            case ast.UnaryOp(ast.UAdd(), operand):
                return inner(operand)[0]
            case ast.UnaryOp(ast.USub() | ast.Not() as sign, operand):
                return Node("negative" if isinstance(sign, ast.USub) else "not", None, inner(operand))
            case ast.BoolOp(joiner, values) if depth + len(values) <= MAX_DEPTH:
                return _joined("and" if isinstance(joiner, ast.And) else "or", inner(*values))
            case ast.Compare(left, tests, others) if set(map(type, tests)) <= COMPARISONS.keys():
                if len(tests) > 2:
                    self.refuse(node, "at most two comparisons can be chained. Join them by `and`.")
                parts = inner(left, *others, may_be_text=set(map(type, tests)) <= {ast.Eq, ast.NotEq})
                if len(tests) == 2 and any(part.kind in COMPARISONS.values() for part in parts[1].walk()):
                    self.refuse(node, "the middle of a chain cannot hold a comparison. Make it a step.")
                pairs = zip(tests, pairwise(parts), strict=True)
                return _joined(
                    "and", tuple(Node(COMPARISONS[type(test)], None, pair) for test, pair in pairs)
                )
            case ast.Call(ast.Name(id=name), arguments):
                value = self.setting(node, name)
                return Node(name, value, inner(*arguments[: 1 if name == "round" else None]))
        advice = _ADVICE.get(type(getattr(node, "op", node)), "")
        self.refuse(node, f"this is not part of the formula language.{advice}")

    def setting(self, call: ast.Call, name: str) -> Any:
        """Checks a call, and gives its places or its `by=` column."""
        if name not in _FUNCTIONS:
            other = {"if": "where", "average": "mean", "avg": "mean", "ln": "log"}.get(name.lower(), name)
            advice = suggestion(other, _FUNCTIONS) or f" The functions are {', '.join(_FUNCTIONS)}."
            self.refuse(call, f"there is no function '{name}'.{advice}")
        least, most = _FUNCTIONS[name]
        if not least <= len(call.args) <= most:
            wanted = least if least == most else f"{least} to {most}"
            self.refuse(call, f"{name} takes {wanted} argument(s), and has {len(call.args)}.")
        for argument in call.args[1:] if len(call.args) > least else ():
            at = self.position(argument)
            if re.search(r"(?<![\w.])[1-9]\d{0,2},$", self.source[:at]) and re.match(
                r"\d{3}\b", self.source[at:]
            ):
                self.refuse(argument, "write a number without commas, and put a space after an argument's.")
        allowed = "by" if name in OVER_PLACES else "places" if name == "round" and len(call.args) == 1 else ""
        if [keyword.arg for keyword in call.keywords] not in ([], [allowed]):
            self.refuse(
                call, f"{name} takes " + (f"only {allowed}= by name." if allowed else "nothing by name.")
            )
        given = call.keywords[0].value if call.keywords else call.args[1] if len(call.args) > 1 else None
        if name in OVER_PLACES and given is not None:
            if not isinstance(given, ast.Name):
                self.refuse(given, "by= needs the name of a column, without quotes.")
            return given.id
        return self.places(given) if name == "round" else None

    def places(self, node: ast.expr | None) -> int:
        match node:
            case None:
                return 0
            case ast.Constant(value=int() as count) if count <= MAX_PLACES:
                return int(count)
            case ast.UnaryOp(ast.USub(), ast.Constant(value=int() as count)) if count <= MAX_PLACES:
                return -count
        self.refuse(node, f"the places should be a whole number from -{MAX_PLACES} to {MAX_PLACES}.")


def _blank(word: re.Match[str]) -> str:
    """Hides a name, whose digits are no number. Letters that follow a digit stay, to be refused."""
    start = word.start()
    return word[0] if start and word.string[start - 1].isdigit() else " " * len(word[0])


def _joined(kind: str, parts: tuple[Node, ...]) -> Node:
    """Pairs that nest evenly, so that a long list adds little depth."""
    half = math.ceil(len(parts) / 2)
    return (
        Node(kind, None, (_joined(kind, parts[:half]), _joined(kind, parts[half:])))
        if parts[1:]
        else parts[0]
    )
