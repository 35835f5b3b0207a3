"""A funding formula as a policy: it reads the live names from the observation, and pays."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchedu.errors import DataWarning
from torchedu.formulas.evaluator import evaluate
from torchedu.formulas.formula import Formula
from torchedu.formulas.inputs import Cells, bind, with_live_names
from torchedu.formulas.parsed import PAYS, REQUIRES
from torchedu.formulas.payroll import Payroll
from torchedu.formulas.tensors import TensorFormula
from torchedu.policies.base import PolicyModule
from torchedu.policies.rules import knows_todays_funding
from torchedu.scenario.gaps import fill_gaps
from torchedu.scenario.schema import Scenario
from torchedu.simulation.model import Model
from torchedu.simulation.observation import Observation
from torchedu.support.derivatives import on_values
from torchedu.tables.header import identifier

_FEWEST_PUPILS = 1e-3  # so that a formula may divide by the pupils of a school that has emptied
_ADVICE = {
    "today": "It needs a `spending` or an `aid` column in the schools table.",
    "today_spending": "It needs a `spending` column in the schools table.",
    "need": "The schools table has no column of need.",
    "tax_base": "The schools table has no tax base.",
}


class FormulaPolicy(PolicyModule):
    """`terms` holds `formula.terms()` as a parameter [n]. One with a row for each region works too.

    It gives budget shares [B, K]. A formula that requires a levy, or whose total need not be the budget,
    gives payments [B, 2, K] instead: the amounts and the least levies, in money.
    """

    def __init__(self, formula: Formula, model: Model) -> None:
        super().__init__(model)
        scenario, self.formula, self.parsed = model.scenario, formula, formula.parsed
        self.scenario, self.names = scenario, list(formula.terms())
        self.parameter_names = list(formula.parameter_names().values())
        terms = list(formula.terms().values())
        self.terms = nn.Parameter(torch.tensor(terms, dtype=torch.float64, device=model.device))
        self.columns = todays_columns(model)
        if exempt := scenario.exempt_schools:
            is_exempt = np.isin(np.arange(scenario.num_schools), exempt)
            kept = (
                is_exempt
                * model.today({}).initial_funding[0].cpu().numpy()
                / np.array(self.columns["pupils"])
            )
            self.columns |= {"is_exempt": (1.0 * is_exempt).tolist(), "kept_per_pupil": kept.tolist()}
            self.parsed = self.parsed.with_exemptions()
        live = ["pupils", "last", "last_pupils", "year"]
        live += ["need"] if scenario.anchored else []
        live += ["tax_base"] if scenario.has_tax_rates else []
        self.live = [name for name in live if name in self.parsed.inputs()]
        inputs = bind(self.parsed, scenario.region.school_names, self.columns, live, _ADVICE)
        self.table = TensorFormula(self.parsed, inputs, model.device)
        self._today = {
            name: self.table.tensor(self.columns[name])
            for name in (*self.live, "pupils")
            if name in self.columns
        }
        # The scenario's own figures, which float32 would round, plus any change by `with_parameters`.
        written = self.table.tensor(scenario.budgets)
        self._budgets = written + (model.parameters.budget.double() - written.to(model.dtype).double())
        self._solved: tuple[Tensor, Tensor] | None = None  # the last call's years, and its solved values
        self.requires_levy = REQUIRES in self.parsed.steps and scenario.is_aid_region
        # A total that jumps can stop short of the budget, and shares would scale every payment up.
        self._spends_budget = self.parsed.solves is not None and not self.parsed.jumps_with(
            self.parsed.solves
        )
        if REQUIRES in self.parsed.steps and not scenario.is_aid_region:
            message = "The formula's `requires` has no effect, as this is no anchored region with aid."
            warnings.warn(message, DataWarning, stacklevel=2)

    @property
    def reads_the_model(self) -> bool:
        """Whether its later payments rest on pupils, need or tax bases that the model moves."""
        return bool(set(self.live) - {"year", "last"})

    def act(self, observation: Observation) -> Tensor:
        values, dtype = self.steps(observation), observation["enrollment"].dtype
        amounts = values[PAYS]
        if self._spends_budget and not self.requires_levy:
            return (amounts / amounts.sum(1, keepdim=True)).to(dtype)
        levies = values[REQUIRES] if self.requires_levy else torch.zeros_like(amounts)
        return torch.stack([amounts, levies], 1).to(dtype)

    def steps(self, observation: Observation) -> dict[str, Tensor]:
        """Every parameter [B, 1], live name and step [B, K], in float64."""
        year, solves = observation["year"].long(), self.parsed.solves
        if year.device != self.table.device:
            self.table, self._solved = TensorFormula(self.parsed, self.table.inputs, year.device), None
        given = {name: self.table.constant(value).view(1, 1) for name, value in self.parsed.values().items()}
        terms = torch.atleast_2d(self.terms).double().split(1, 1) if self.names else ()
        given |= dict(zip(self.parameter_names, terms, strict=True))
        given |= self.live_values(observation)
        if solves is None:
            return evaluate(self.table, {"year": year.double()} | given)
        if self._solved is not None and self._solved[0].shape == year.shape:
            given[solves] = torch.where(self._solved[0] + 1 == year, self._solved[1], given[solves])
        values = evaluate(self.table, given, self._budget(year))
        on_values(lambda *last: setattr(self, "_solved", last), year, values[solves])
        return values

    def live_values(self, observation: Observation) -> dict[str, Tensor]:
        year = observation["year"].long()
        return {name: self._live_value(name, observation, year) for name in self.live}

    def first_year(self) -> Payroll:
        """Year 0 from the table's own figures, as `pay` computes it."""
        scenario = self.scenario
        return Payroll.compute(
            self.parsed, scenario.region.school_names, self.columns, scenario.budgets[0], _ADVICE
        )

    def _budget(self, year: Tensor) -> Tensor:
        budgets = self._budgets.to(year.device)
        return budgets.expand(len(year), -1).gather(1, year.clamp(0, budgets.shape[1] - 1))

    def _live_value(self, name: str, observation: Observation, year: Tensor) -> Tensor:
        if name == "year":
            return year.double()
        today: Any = self._today[name].to(year.device) if name in self._today else None
        if name == "tax_base":
            return observation["tax_base"].double() * today
        if name == "need":  # an unchanged need keeps its exact figure, which a threshold may equal
            return today + (observation["need"] - today.to(observation["need"].dtype)).double()
        if name == "last":
            shares = observation["last_allocation"].double()
            if self._spends_budget:  # its past payments were the whole budget, but for rounding
                shares = shares / shares.sum(1, keepdim=True).clamp_min(1e-30)
            return torch.where(year == 0, 0 if today is None else today, shares * self._budget(year - 1))
        pupils = (
            observation["enrollment" if name == "pupils" else "last_enrollment"]
            .double()
            .clamp_min(_FEWEST_PUPILS)
        )
        if not self.scenario.anchored:
            return pupils
        # The model has whole pupils, and a table may have fractions.
        written = self._today["pupils"].to(year.device)
        return torch.where(year == 0, today, pupils * written / written.round())


def todays_columns(model: Model) -> dict[str, Cells]:
    """What a formula can read of a scenario, with the live names as they stand today."""
    scenario, region = model.scenario, model.scenario.region
    own = {name: getattr(region, name) for name in ("enrollment", "spending", "aid", "levy", "level")}
    if region.district == tuple(range(scenario.num_schools)):
        own |= {name: getattr(region, name) for name in ("income", "home_value")}
    own |= {identifier(name): shares for name, shares in region.shares.items()}
    columns = {name: cells for name, cells in own.items() if cells is not None} | region.table
    need, today = model.today({}).need, _todays_money(scenario)
    filled = fill_gaps(region)
    pupils = None if region.enrollment is None else filled.enrollment
    spending = today if pupils is None or region.spending is None else filled.spending * pupils
    # As in `pay`, a column of that very name comes first.
    money = {
        name: x for name, x in {"today": today, "today_spending": spending}.items() if name not in columns
    }
    roles = money | {"level": region.level, "pupils": pupils, "tax_base": region.tax_base}
    roles["need"] = None if need is None else need[0].tolist()
    cells = {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in roles.items()}
    return with_live_names(columns, cells, region.shares)


def _todays_money(scenario: Scenario) -> list[float] | None:
    if not knows_todays_funding(scenario):
        return None
    if scenario.region.spending is not None:
        return scenario.current_funding
    pupils = np.array(scenario.region.enrollment)
    return (scenario.budgets[0] * pupils / pupils.sum()).tolist()
