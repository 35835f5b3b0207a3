"""The back end for spreadsheets. It uses only functions that both Excel and LibreOffice have."""

import dataclasses
import re
from collections.abc import Callable, Iterable

from torchedu.formulas.parsed import ParsedFormula
from torchedu.formulas.syntax import COMPARISONS, EQUAL_WITHIN, OVER_PLACES, Node

_SPELLINGS = {"**": "POWER", "log": "LN", "normal_cdf": "NORMSDIST", "mean": "AVERAGE"}
_SPELLINGS |= {"highest": "MAX", "lowest": "MIN"}
_NOISE = f"{EQUAL_WITHIN:.0E}"
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2}


def with_workings(formula: ParsedFormula) -> ParsedFormula:
    """The same formula, in which each function over places is a step of its own, and reads only a name.

    A spreadsheet can sum a column but not an expression. The new steps have a space in their names.
    """
    steps: dict[str, Node] = {}
    names: dict[Node, str] = {}

    def as_step(node: Node, owner: str) -> Node:
        if node not in names:
            names[node] = f"{owner.removeprefix('formula.')} {len(names) + 1}"
            steps[names[node]] = node
        return Node("name", names[node])

    def lifted(node: Node, owner: str) -> Node:
        node = node._replace(arguments=tuple(lifted(argument, owner) for argument in node.arguments))
        if node.kind not in OVER_PLACES:
            return node
        (inner,) = node.arguments
        is_column = inner.kind == "name" and inner.value not in formula.parameters
        return as_step(node._replace(arguments=(inner if is_column else as_step(inner, owner),)), owner)

    for name, node in formula.steps.items():
        steps[name] = lifted(node, name)
    return dataclasses.replace(formula, steps=steps)


def defined_names(parameters: Iterable[str]) -> dict[str, str]:
    """A spreadsheet ignores case, and refuses a name that is a cell, as k12, or starts as one, as r1_rate."""
    names: dict[str, str] = {}
    for parameter in parameters:
        name = parameter
        if re.match(r"(?i)(r|c|rc)\d", name):
            name = f"_{name}"
        elif re.fullmatch(r"(?i)[a-z]{1,3}\d+|r|c|rc|true|false", name):
            name += "_"
        while name.casefold() in map(str.casefold, names.values()):
            name += "_"
        names[parameter] = name
    return names


@dataclasses.dataclass(frozen=True)
class SheetWriter:
    """Writes expressions, given how to refer to a name in the same row."""

    cell: Callable[[str], str]
    compares_text: Callable[[Node], bool]

    def value(self, node: Node, binding: int = 0) -> str:
        kind, parts = node.kind, node.arguments
        if kind == "number":
            return f"{node.value!r}".upper().removesuffix(".0")
        if kind == "text":
            return '"' + node.value.replace('"', '""') + '"'
        if kind == "name":
            return self.cell(node.value)
        if kind in _BINDING:
            text = self.value(parts[0], _BINDING[kind]) + kind + self.value(parts[1], _BINDING[kind] + 1)
            return f"({text})" if binding > _BINDING[kind] else text
        if kind == "negative":
            return f"(-{self.value(parts[0], 3)})"
        if kind in (*COMPARISONS.values(), "and", "or", "not"):  # TRUE is not 1 everywhere in a spreadsheet
            return f"IF({self.test(node)},1,0)"
        if kind == "where":
            return f"IF({self.test(parts[0])},{self.value(parts[1])},{self.value(parts[2])})"
        values = [self.value(part) for part in parts]
        if kind == "clip":
            return "MIN(MAX({},{}),{})".format(*values)
        if kind in ("floor", "ceil"):
            number, sign = self.value(parts[0], 3), "-" if kind == "ceil" else ""
            return f"({sign}INT({sign}{number}+MIN(ABS({number})*{_NOISE},0.01)))"
        if kind == "round":
            values.append(str(node.value))
        return f"{_SPELLINGS.get(kind, kind.upper())}({','.join(values)})"

    def test(self, node: Node) -> str:
        kind, parts = node.kind, node.arguments
        if kind == "not":
            return f"NOT({self.test(parts[0])})"
        if kind in ("and", "or"):  # AND and OR would evaluate both parts, and so meet a division by zero
            first, second = map(self.test, parts)
            return f"IF({first},{second},FALSE)" if kind == "and" else f"IF({first},TRUE,{second})"
        if kind not in COMPARISONS.values():
            return f"{self.value(node)}<>0"
        left, right = (self.value(part, 2) for part in parts)
        if self.compares_text(node):  # = would ignore case
            return f"EXACT({left},{right})" if kind == "==" else f"NOT(EXACT({left},{right}))"
        noise = f"ABS({min(left, right, key=len)})*{_NOISE}"
        if kind in ("==", "!="):
            return f"ABS({left}-{right}){'<=' if kind == '==' else '>'}{noise}"
        return f"{left}{kind}{right}{'+' if kind in ('>', '<=') else '-'}{noise}"


def over_places(kind: str, column: str, cell: str, same: str | None) -> str:
    """A function of the range `column`, whose `cell` is in this row. `same` tests for its group."""
    if kind == "rank":
        return f"1+SUMPRODUCT({same or 1}*({column}>{cell}+ABS({cell})*{_NOISE}))"
    return f"{_SPELLINGS.get(kind, kind.upper())}({column if same is None else f'IF({same},{column})'})"
