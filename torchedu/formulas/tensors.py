"""The back end on tensors: batched, differentiable and in float64. Places are the last dimension."""

import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchedu.formulas.inputs import Inputs
from torchedu.formulas.parsed import ParsedFormula
from torchedu.formulas.syntax import EQUAL_WITHIN, OVER_PLACES, Node

_PLAIN = {"+": torch.add, "-": torch.sub, "*": torch.mul, "negative": torch.neg, "abs": torch.abs}
_PLAIN["normal_cdf"] = torch.special.ndtr
_TESTS = {"<": torch.lt, "<=": torch.le, ">": torch.gt, ">=": torch.ge, "==": torch.eq, "!=": torch.ne}
_LARGEST_EXPONENT = 709
# A spreadsheet keeps 15 digits, so it takes 2.675 for a half although the nearest double is just below.
_NEAR_HALF = 2.0**-49


class Fault(NamedTuple):
    step: str
    cause: str
    places: Tensor  # true where it happens


class TensorFormula:
    """A formula with its table. Text is compared by number, each distinct text having its own."""

    def __init__(self, formula: ParsedFormula, inputs: Inputs, device: torch.device) -> None:
        self.formula, self.inputs, self.device = formula, inputs, device
        literals = (n.value for node in formula.steps.values() for n in node.walk() if n.kind == "text")
        texts = dict.fromkeys([*literals, *(text for column in inputs.texts.values() for text in column)])
        self.codes = {text: float(code) for code, text in enumerate(texts)}
        self.texts = {
            name: self.tensor([self.codes[t] for t in column]) for name, column in inputs.texts.items()
        }
        self.columns = {name: self.tensor(column) for name, column in inputs.numbers.items()}
        numbered = [(None, [0] * len(inputs.places)), *inputs.groups.items()]
        self.groups = {name: torch.tensor(groups, device=device) for name, groups in numbered}
        self.sizes = {name: groups.bincount() for name, groups in self.groups.items()}
        self._constants: dict[float, Tensor] = {}

    def tensor(self, values: object) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)

    def constant(self, value: float) -> Tensor:
        """Made once, as each would be a blocking copy to a GPU in every round of the solver."""
        if value not in self._constants:
            with torch.inference_mode(False):
                self._constants[value] = self.tensor(value)
        return self._constants[value]

    def at(self, parameters: Mapping[str, float]) -> dict[str, Tensor]:
        """Every step [K] at these values of all the parameters, with nothing solved and nothing refused."""
        values = self.run({name: self.tensor([x]) for name, x in parameters.items()}, self.formula.steps)[0]
        return {step: values[step].expand(len(self.inputs.places)) for step in self.formula.steps}

    def run(self, given: Mapping[str, Tensor], steps: Iterable[str]) -> tuple[dict[str, Tensor], list[Fault]]:
        """`given` with these `steps` added, and what went wrong. A faulty value is a harmless stand-in."""
        values, faults = dict(given), []
        for step in steps:
            evaluation = _Evaluation(self, values, step, [])
            values[step] = evaluation.value(self.formula.steps[step], None)
            faults += evaluation.faults
        return values, faults


class _Evaluation(NamedTuple):
    """Both branches of a `where` are computed. `taken` marks the places whose result counts; None is all."""

    table: TensorFormula
    values: Mapping[str, Tensor]
    step: str
    faults: list[Fault]

    def value(self, node: Node, taken: Tensor | None) -> Tensor:
        kind, arguments = node.kind, node.arguments
        if kind == "number":
            return self.table.constant(node.value)
        if kind == "name":
            return self.values[node.value] if node.value in self.values else self.table.columns[node.value]
        if kind in (*_TESTS, "and", "or", "not"):
            return self.test(node, taken).double()
        if kind == "where":
            test = self.test(arguments[0], taken)
            yes = self.value(arguments[1], _both(taken, test))
            no = self.value(arguments[2], _both(taken, ~test))
            return torch.where(test, yes, no)
        if kind in OVER_PLACES:
            # It needs every place's value, unless no place takes this branch.
            needed = None if taken is None else torch.atleast_1d(taken).any(-1, keepdim=True)
            return self.over_places(kind, self.value(arguments[0], needed), node.value)
        parts = [self.value(argument, taken) for argument in arguments]
        if kind in _PLAIN:
            return _PLAIN[kind](*parts)  # type: ignore[operator]
        if kind in ("min", "max"):
            return functools.reduce(torch.minimum if kind == "min" else torch.maximum, parts)
        if kind == "clip":
            return torch.minimum(torch.maximum(parts[0], parts[1]), parts[2])
        if kind in ("round", "floor", "ceil"):  # their gradient is taken as 1
            return self.whole(node, parts[0].detach()) + (parts[0] - parts[0].detach())
        if kind == "log":
            cause = "takes the log of a number that is not above zero"
            return torch.where(self.fault(cause, parts[0] <= 0, taken), 1, parts[0]).log()
        if kind == "exp":
            is_huge = self.fault("is too large a number", parts[0] > _LARGEST_EXPONENT, taken)
            return torch.where(is_huge, 0, parts[0]).exp()
        if kind == "/":
            return parts[0] / torch.where(self.fault("divides by zero", parts[1] == 0, taken), 1, parts[1])
        return self.power(parts[0], parts[1], taken)

    def test(self, node: Node, taken: Tensor | None) -> Tensor:
        if node.kind == "not":
            return ~self.test(node.arguments[0], taken)
        if node.kind in ("and", "or"):  # the second part counts only where the first leaves the answer open
            first = self.test(node.arguments[0], taken)
            second = self.test(node.arguments[1], _both(taken, first if node.kind == "and" else ~first))
            return first & second if node.kind == "and" else first | second
        if node.kind not in _TESTS:
            return self.value(node, taken) != 0
        if self.table.inputs.compares_text(node):
            left, right = (
                self.table.constant(self.table.codes[x.value])
                if x.kind == "text"
                else self.table.texts[x.value]
                for x in node.arguments
            )
        else:
            left, right = (self.value(side, taken) for side in node.arguments)
        return _TESTS[node.kind](torch.where(_are_equal(left, right), right, left), right)

    def whole(self, node: Node, values: Tensor) -> Tensor:
        """Halves go away from zero. A number that is whole but for binary noise is taken as whole."""
        if node.kind != "round":
            sign = 1 if node.kind == "floor" else -1
            return sign * (sign * values + (values.abs() * EQUAL_WITHIN).clamp_max(0.01)).floor()
        # CUDA would divide by a Python number through its reciprocal, and 0.35 would come out above 0.35.
        scale = self.table.constant(10.0 ** abs(node.value))
        scaled = values.abs() * scale if node.value >= 0 else values.abs() / scale
        whole = scaled.floor()
        whole = whole + (scaled - whole + (scaled * _NEAR_HALF).clamp_max(0.01) >= 0.5)
        return values.sign() * (whole / scale if node.value >= 0 else whole * scale)

    def fault(self, cause: str, places: Tensor, taken: Tensor | None) -> Tensor:
        self.faults.append(Fault(self.step, cause, _both(taken, places)))
        return places

    def power(self, base: Tensor, exponent: Tensor, taken: Tensor | None) -> Tensor:
        plain = base.detach() ** exponent.detach()
        cause = "raises to a power that has no value, or too large a one"
        # At a base of zero a root has an infinite slope, which is taken as zero.
        skipped = self.fault(cause, ~plain.isfinite(), taken) | ((base == 0) & (exponent < 1))
        skipped = skipped if taken is None else skipped | ~taken
        return torch.where(skipped, plain.nan_to_num(1, 1, 1), torch.where(skipped, 1, base) ** exponent)

    def over_places(self, kind: str, values: Tensor, by: str | None) -> Tensor:
        groups, sizes = self.table.groups[by], self.table.sizes[by]
        values = values.expand(*values.shape[:-1], len(groups))
        if kind in ("sum", "mean"):
            totals = values.new_zeros(*values.shape[:-1], len(sizes)).index_add(-1, groups, values)
            return (totals / sizes if kind == "mean" else totals)[..., groups]
        # Sorted by group, and within a group from the largest value down.
        order = values.detach().argsort(dim=-1, descending=True, stable=True)
        order = order.gather(-1, groups[order].argsort(dim=-1, stable=True))
        ordered, starts = values.gather(-1, order), sizes.cumsum(0) - sizes
        if kind != "rank":
            twice = (sizes - 1) * {"highest": 0, "median": 1, "lowest": 2}[
                kind
            ]  # the wanted position, doubled
            first, second = ordered[..., starts + twice // 2], ordered[..., starts + (twice + 1) // 2]
            return ((first + second) / 2)[..., groups]
        position, start = torch.arange(len(groups), device=groups.device), starts[groups[order]]
        is_new = ~_are_equal(ordered, ordered.roll(1, -1)) | (position == start)
        ranks = (position * is_new).cummax(-1).values - start + 1
        return ranks.gather(-1, order.argsort(dim=-1)).double()


def _both(taken: Tensor | None, test: Tensor) -> Tensor:
    return test if taken is None else taken & test


def _are_equal(left: Tensor, right: Tensor) -> Tensor:
    return (left - right).abs() <= EQUAL_WITHIN * torch.minimum(left.abs(), right.abs())
