"""One year of a formula on a table: every step for every place, with no model behind it."""

import decimal
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from torchedu.formulas.evaluator import evaluate
from torchedu.formulas.inputs import Cells, Inputs, bind
from torchedu.formulas.parsed import PAYS, REQUIRES, ParsedFormula
from torchedu.formulas.tensors import TensorFormula


@dataclass(frozen=True)
class Payroll:
    """What `pay` computed.

    Attributes:
        names: the places.
        columns: "amount", then each step, then "requires" if the formula has that; a value for each place.
        parameters: their values, with those that were solved for.
        budget: the total that it was solved for, or None.
        formula, inputs: the parsed formula, and the columns that it read.
    """

    names: Sequence[str]
    columns: dict[str, np.ndarray]
    parameters: dict[str, float]
    budget: float | None
    formula: ParsedFormula
    inputs: Inputs

    @classmethod
    def compute(
        cls,
        formula: ParsedFormula,
        places: Sequence[str],
        columns: Mapping[str, Cells],
        budget: float | None = None,
        advice: Mapping[str, str] | None = None,
    ) -> Self:
        table = TensorFormula(formula, bind(formula, places, columns, advice=advice), torch.device("cpu"))
        given = {name: table.tensor([[value]]) for name, value in formula.values().items()}
        budget = budget if formula.solves else None
        values = evaluate(table, given, None if budget is None else table.tensor([[budget]]))
        found = {name: float(values[name]) for name in given}
        for name in formula.solved() if budget else formula.conditions:
            found[name] = _shortest(table, found, name)
        steps = table.at(found)
        titled = {title: steps[step].numpy().copy() for step, title in column_titles(formula).items()}
        return cls(places, titled, found, budget, formula, table.inputs)

    @property
    def amounts(self) -> np.ndarray:
        """What each place is paid."""
        return self.columns["amount"]


def _shortest(table: TensorFormula, parameters: dict[str, float], name: str) -> float:
    """The solved value in the fewest digits that pay the same, so that it can be printed and used again.

    Where the total jumps, the solver stops a hair short of the jump, and plain rounding would cross it.
    """
    formula, value = table.formula, parameters[name]
    low, high = formula.parameters[name].range or (-math.inf, math.inf)
    exact = {step: x for step, x in table.at(parameters).items() if "." in step}
    for digits in range(1 if formula.jumps_with(name) else 10, 16):
        for rounding in (decimal.ROUND_HALF_EVEN, decimal.ROUND_FLOOR, decimal.ROUND_CEILING):
            short = float(decimal.Context(digits, rounding).create_decimal(value))
            steps = table.at(parameters | {name: short})
            if low <= short <= high and all(
                (steps[step] - x).abs().max() <= (1e-11 * x.abs().sum()).clamp_max(1e-3)
                for step, x in exact.items()
            ):
                return short
    return value


def column_titles(formula: ParsedFormula) -> dict[str, str]:
    """Each step's header in the output, in the output's order."""
    titles = {PAYS: "amount", REQUIRES: "requires_" if "requires" in formula.steps else "requires"}
    return {step: titles.get(step, step) for step in (PAYS, *formula.sources)}


def gains_and_losses(amounts: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Who gets more, and who less, once the change is rounded to whole money."""
    return amounts - before >= 0.5, amounts - before <= -0.5
