"""A whole formula, checked and parsed. Every back end works from this."""

import functools
import keyword
import math
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from torchedu.errors import InputError, suggestion
from torchedu.formulas.syntax import COMPARISONS, MAX_TEXT, OVER_PLACES, Node, parse

MAX_NAMES, MAX_NAME_LENGTH, MAX_CONDITIONS = 200, 100, 10  # of parameters, and of steps
# These are evaluated as steps, as are the sides of a condition. No name has a dot, so none is like them.
PAYS, REQUIRES = "formula.pays", "formula.requires"
LIVE_NAMES = ("pupils", "need", "tax_base", "last", "last_pupils", "today", "today_spending", "year")
_SECTIONS, _KEYS = (
    ("parameters", "steps", "conditions", "formula"),
    ("pays", "solves", "prorates", "requires"),
)
_UNITS = ("money", "share")
_GIVEN = {
    PAYS: ("Its payment", "money"),
    REQUIRES: ("Its least levy", "money"),
    "pupils": ("Its pupils", None),
    "need": ("The share of its pupils who are poor", "share"),
    "tax_base": ("Its tax base", "money"),
    "today": ("Today's payment", "money"),
    "today_spending": ("What it spends today", "money"),
    "last": ("Last year's payment", "money"),
    "last_pupils": ("Last year's pupils", None),
}
_JUMPS = {"round", "floor", "ceil", "rank", "not", *COMPARISONS.values()}


class Parameter(NamedTuple):
    value: float
    range: tuple[float, float] | None = None
    label: str | None = None
    unit: str | None = None
    fixed: bool = False  # its range is for a slider, and the planner leaves it alone


@dataclass(frozen=True)
class ParsedFormula:
    """`steps` are in order, and end with `PAYS`, any `REQUIRES`, and the `sides` of each condition."""

    parameters: dict[str, Parameter]
    steps: dict[str, Node]
    sources: dict[str, str]  # each step's text; the sides of conditions have none
    conditions: dict[str, str]  # a parameter, and the equation that sets it as that was written
    solves: str | None
    prorates: str | None
    captions: dict[str, tuple[str | None, str | None]]  # the label and the unit of each name that has any

    @classmethod
    def from_document(cls, document: Mapping[str, Any]) -> Self:
        _require_known(document, _SECTIONS, "section")
        for name, section in document.items():
            if not isinstance(section, dict):
                raise InputError(f"'{name}' should be a section, [{name}].")
        given, steps, conditions, keys = (document.get(name, {}) for name in _SECTIONS)
        _require_known(keys, _KEYS, "key of [formula]")
        if "pays" not in keys:
            raise InputError('[formula] needs a line such as pays = "foundation * pupils".')
        _check_names(given, steps, conditions)
        tables = {name: x for name, x in steps.items() if isinstance(x, dict)}
        for name, entries in tables.items():
            _require_known(entries, ("value", "label", "unit"), f"key of the step '{name}'")
        steps = steps | {name: entries.get("value") for name, entries in tables.items()}
        sources = {**steps, PAYS: keys["pays"]} | ({REQUIRES: keys["requires"]} if "requires" in keys else {})
        sources = {name: _expression(name, source) for name, source in sources.items()}
        nodes = {name: parse(source, describe_step(name)) for name, source in sources.items()}
        for name, source in conditions.items():
            where = describe_step(sides(name)[0])
            equation = parse(_expression(sides(name)[0], source), where)
            if equation.kind != "==" or any(side.kind == "text" for side in equation.arguments):
                raise InputError(f'{where} should be one equation, such as "sum(grant) == 0.5 * money".')
            nodes |= dict(zip(sides(name), equation.arguments, strict=True))
        parameters = {name: _parameter(name, value) for name, value in given.items()}
        captions = {name: _caption(f"step '{name}'", entries) for name, entries in tables.items()}
        captions |= {name: (each.label, each.unit) for name, each in parameters.items()}
        found_by = keys.get("solves"), keys.get("prorates")
        formula = cls(parameters, nodes, sources, conditions, *found_by, captions)
        formula._check_order()
        formula._check_conditions()
        formula._check_solves()
        return formula

    def with_exemptions(self) -> Self:
        """It pays `kept_per_pupil` for each pupil where `is_exempt` is 1. Those are two more columns."""
        own, pays = "unless_exempt", "where(is_exempt == 1, kept_per_pupil * pupils, unless_exempt)"
        added = {own: ("What the formula gives it", "money"), "is_exempt": ("Whether it is exempt", None)}
        added["kept_per_pupil"] = ("What it keeps for a pupil, if exempt", "money")
        if taken := sorted(added.keys() & {*self.parameters, *self.steps, *self.inputs()}):
            raise InputError(f"With government.exempt, the name '{taken[0]}' is taken. Use another.")

        def inserted(entries: dict[str, Any], new: Any) -> dict[str, Any]:
            pairs = (((own, x), (PAYS, new)) if name == PAYS else ((name, x),) for name, x in entries.items())
            return {name: x for each in pairs for name, x in each}

        steps, sources = inserted(self.steps, parse(pays, PAYS)), inserted(self.sources, pays)
        return replace(self, steps=steps, sources=sources, captions=self.captions | added)

    def _check_order(self) -> None:
        later = set(self.steps)
        for step, node in self.steps.items():
            if names := sorted(later.intersection(node.names())):
                raise InputError(
                    f"{describe_step(step)} uses the step '{names[0]}', which does not come before it. "
                    "If a column of that name is meant, give the step another."
                )
            later.remove(step)

    def _check_conditions(self) -> None:
        common = {"year", *self.parameters}  # the names that have one value for all places

        def is_common(node: Node) -> bool:
            if node.kind in OVER_PLACES:
                return node.kind != "rank" and node.value is None
            return node.value in common if node.kind == "name" else all(map(is_common, node.arguments))

        for step, node in self.steps.items():
            if is_common(node):
                common.add(step)
        for at, name in enumerate(self.conditions):
            where, read = describe_step(sides(name)[0]), self._beneath(sides(name))
            if name not in self.parameters or name not in read:
                near = suggestion(name, self.parameters.keys() - {name})
                raise InputError(f"{where} should depend on a parameter of that name.{near}")
            if later := [other for other in list(self.conditions)[at + 1 :] if other in read]:
                raise InputError(f"{where} depends on '{later[0]}', whose condition should come before it.")
            if not common.issuperset(sides(name)):
                raise InputError(f"{where} has a side that differs by place. Put it in sum() or mean().")

    def _check_solves(self) -> None:
        for key, name in {"solves": self.solves, "prorates": self.prorates}.items():
            if name is None:
                continue
            if not isinstance(name, str) or name not in self.parameters:
                near = suggestion(str(name), self.parameters)
                raise InputError(f"formula.{key} should name a parameter (got {name!r:.60}).{near}")
            if self.solves is None or self.solved().count(name) > 1:
                raise InputError(
                    f"formula.{key} needs a parameter of its own, and `prorates` needs `solves`."
                )
            if PAYS not in self.using(name):
                raise InputError(f"formula.{key} names '{name}', on which the payments do not depend.")

    def _beneath(self, steps: Iterable[str]) -> set[str]:
        """These steps, and every name that they read directly or through other steps."""
        found = set(steps)
        for step, node in reversed(self.steps.items()):
            if step in found:
                found.update(node.names())
        return found

    @functools.cached_property
    def reads(self) -> dict[str, list[str]]:
        """What must be known before each step, and before each condition's parameter can be found."""
        reads = {step: node.names() for step, node in self.steps.items()}
        for name in self.conditions:
            moving = {name}
            for step in self.steps:
                if moving.intersection(reads[step]):
                    moving.add(step)
            reads[name] = sorted(self._beneath(sides(name)) - moving)
        return reads

    def order(self, wanted: Iterable[str], known: Collection[str] = ()) -> list[str]:
        """The steps and conditions' parameters to work out in turn, to get from `known` to `wanted`."""
        order: dict[str, None] = {}

        def visit(name: str) -> None:
            if name in self.reads and name not in known and name not in order:
                for earlier in self.reads[name]:
                    visit(earlier)
                order[name] = None

        for name in wanted:
            visit(name)
        return list(order)

    def using(self, parameter: str) -> set[str]:
        """The steps and conditions' parameters that change with `parameter`."""
        reached = {parameter}
        for name in self.order(self.steps):
            if reached.intersection(self.reads[name]):
                reached.add(name)
        return reached - {parameter}

    def solved(self) -> list[str]:
        """The parameters that are found, and not chosen."""
        return [name for name in (*self.conditions, self.solves, self.prorates) if name is not None]

    def jumps_with(self, parameter: str) -> bool:
        """Whether some step can jump as `parameter` moves, as it does once rounded."""
        moving = {parameter, *self.using(parameter)}
        nodes = (node for step in self.steps.values() for node in step.walk())
        return any(node.kind in _JUMPS and moving.intersection(node.names()) for node in nodes)

    def inputs(self) -> dict[str, str]:
        """Each name that the table or the simulation has to give, with the first step that reads it."""
        found: dict[str, str] = {}
        for step, node in self.steps.items():
            for name in node.names():
                if name not in self.parameters and name not in self.steps:
                    found.setdefault(name, step)
        return found

    def ranges(self) -> dict[str, tuple[float, float]]:
        """Of the parameters that a slider or the planner may move."""
        ranges = {name: p.range for name, p in self.parameters.items() if p.range and p.range[0] < p.range[1]}
        return {name: ends for name, ends in ranges.items() if name not in self.solved()}

    def values(self) -> dict[str, float]:
        return {name: parameter.value for name, parameter in self.parameters.items()}

    def label(self, name: str) -> str:
        return self.captions.get(name, _GIVEN.get(name, (None,)))[0] or name

    def unit(self, name: str) -> str | None:
        return self.captions.get(name, _GIVEN.get(name, (None, None)))[1]


def sides(parameter: str) -> tuple[str, str]:
    """The steps that hold the two sides of its condition."""
    return f"{parameter}.left", f"{parameter}.right"


def describe_step(name: str) -> str:
    if name in (PAYS, REQUIRES):
        return name
    return f"the condition on '{name.rpartition('.')[0]:.100}'" if "." in name else f"the step '{name}'"


def _require_known(given: Collection[str], known: Collection[str], what: str) -> None:
    for name in given:
        if name not in known:
            raise InputError(
                f"'{name:.60}' is not a {what}; there are {', '.join(known)}.{suggestion(name, known)}"
            )


def _check_names(parameters: Collection[str], steps: Collection[str], conditions: Collection[str]) -> None:
    if len(conditions) > MAX_CONDITIONS:
        raise InputError(f"There are {len(conditions):,} conditions; the limit is {MAX_CONDITIONS}.")
    for what, names in {"parameter": parameters, "step": steps}.items():
        if len(names) > MAX_NAMES:
            raise InputError(f"There are {len(names):,} {what}s; the limit is {MAX_NAMES}.")
        for name in names:
            is_plain = unicodedata.is_normalized("NFKC", name) and len(name) <= MAX_NAME_LENGTH
            if not (name.isidentifier() and is_plain) or keyword.iskeyword(name):
                raise InputError(
                    f"The {what} {name!r:.60} needs another name: up to {MAX_NAME_LENGTH} letters, digits "
                    "and underscores that start with a letter, and no word such as `and` or `if`."
                )
            if name == "name" or (what == "step" and (name == "amount" or name in parameters)):
                raise InputError(f"The {what} '{name}' needs another name, as that one is taken.")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300 and math.isfinite(value)


def _expression(step: str, source: Any) -> str:
    if not isinstance(source, str) and not _is_number(source):
        raise InputError(f"{describe_step(step)} should be an expression in quotes (got {source!r:.60}).")
    return str(source)


def _caption(what: str, entries: Mapping[str, Any]) -> tuple[str | None, str | None]:
    label, unit = entries.get("label"), entries.get("unit")
    if label is not None and not (isinstance(label, str) and len(label) <= MAX_TEXT):
        raise InputError(f"The label of the {what} should be text of up to {MAX_TEXT} characters.")
    if unit not in (None, *_UNITS):
        raise InputError(f"The unit of the {what} should be {' or '.join(_UNITS)} (got {unit!r:.60}).")
    return label, unit


def _parameter(name: str, given: Any) -> Parameter:
    entries = given if isinstance(given, dict) else {"value": given}
    _require_known(entries, Parameter._fields, f"key of the parameter '{name}'")
    value, ends, fixed = entries.get("value"), entries.get("range"), entries.get("fixed", False)
    if not isinstance(fixed, bool):
        raise InputError(f"`fixed` of the parameter '{name}' should be true or false (got {fixed!r:.60}).")
    rest = *_caption(f"parameter '{name}'", entries), fixed
    if not _is_number(value):
        raise InputError(
            f"The parameter '{name}' should have a finite number as its value (got {value!r:.60})."
        )
    if ends is None:
        return Parameter(float(value), None, *rest)  # type: ignore[arg-type]
    if not (isinstance(ends, list) and len(ends) == 2 and all(map(_is_number, ends)) and ends[0] <= ends[1]):
        raise InputError(f"The range of the parameter '{name}' should be [low, high] (got {ends!r:.60}).")
    if not ends[0] <= value <= ends[1]:
        raise InputError(f"The parameter '{name}' is {value:g}, which is outside its range {ends}.")
    return Parameter(float(value), (float(ends[0]), float(ends[1])), *rest)  # type: ignore[arg-type]
