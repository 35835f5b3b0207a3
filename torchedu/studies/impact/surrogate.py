"""A stand-in for the simulator that is small enough to keep in a page, so that its sliders can move effects.

A place's long-run effect is taken to follow the `Jacobian` at the plan, in its payment and in any levy that
the formula forces on it. A correction then makes the stand-in exact at the plan. `templates/surrogate.js`
repeats `Surrogate.project` and `Surrogate.effects`, whose error is measured here against full runs.
"""

import contextlib
import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchedu.economics.census import FEWEST_PUPILS
from torchedu.errors import DataWarning, InputError
from torchedu.formulas.evaluator import evaluate
from torchedu.formulas.parsed import PAYS, REQUIRES
from torchedu.policies.formula import FormulaPolicy
from torchedu.policies.planning.conditions import new_money
from torchedu.scenario.schema import Scenario
from torchedu.simulation.observation import Observation
from torchedu.studies.impact.effects import Arrays, Comparison, Effects, changes_between, last_year
from torchedu.studies.impact.jacobian import LEVY, PAYMENT, Jacobian, Nudged, rows_at_once
from torchedu.support.batching import take_rows

LARGEST_ERROR = 0.2
_BETWEEN = 4  # settings inside the sliders' ranges, at which the error is measured too
_SMALLEST_EFFECT = 0.1  # of the plan's; an error is not judged against a smaller effect than this


def shown_effects(scenario: Scenario) -> list[str]:
    """The effects on each place that the region has the data for."""
    has_data = {
        "quality": True,
        "tax_rate": scenario.has_tax_rates,
        "school_prices": scenario.has_price_effects,
    }
    return [name for name, is_shown in has_data.items() if is_shown]


def shown_years(horizon: int) -> list[int]:
    return [year for year in (0, 1, 2, 3, 5, 10, 15, 20) if year < horizon - 1] + [horizon - 1]


def phases(scenario: Scenario) -> np.ndarray:
    """[T] how much of a change in the last year's budget each year has."""
    change = new_money(scenario)
    return change / change[-1] if change[-1] else np.ones_like(change)


def group_weights(effects: Effects) -> np.ndarray:
    """[3, K] the pupils of each of GROUPS in the long run."""
    late = effects.long_run
    return np.array([late["scored"] * share for share in (late["need"], 1 - late["need"], 1)])


class SliderSetting(NamedTuple):
    """A position of the sliders."""

    parameters: dict[str, float]
    budget: float  # of the last year

    def budgets(self, scenario: Scenario) -> np.ndarray:
        return scenario.budgets + (self.budget - scenario.budgets[-1]) * phases(scenario)


class Projection(NamedTuple):
    """What a formula does at one setting."""

    payments: np.ndarray  # [T, K]
    least_levy: np.ndarray | float  # [K] in the last year


class Forcing(NamedTuple):
    """For a formula that requires a levy. A district that would choose less has to raise the difference."""

    chosen: np.ndarray  # [K] each district's own choice of levy, under the plan's last payments
    tax_cut: float  # by how much that falls for a unit more of aid
    slopes: Jacobian


@dataclass
class Surrogate:
    policy: FormulaPolicy
    years: list[int]  # the T that it pays: all if the formula reads last year's payment, and else a few
    live: Arrays  # [T, K] the pupils, need and tax base that the planned formula saw
    pupils: np.ndarray  # [T, K]
    origin: np.ndarray  # [K] the baseline's last payment for a pupil, with any new zones and seats
    paying: Jacobian
    forcing: Forcing | None
    exact: Arrays  # [K] the plan's own effects
    fixed: Arrays  # the part of those, and of the groups', that is due to new zones and seats
    planned: Projection | None = None
    budgets: tuple[float, float] | None = None  # the ends of the budget's slider
    errors: dict[str, float] = field(default_factory=dict)
    group_error: float = 0.0  # in points

    def project(self, setting: SliderSetting) -> Projection:
        """Its `years`, as pupils follow the plan and the tax base answers the aid that was last paid."""
        policy, table, paid = self.policy, self.policy.table, []
        budgets = setting.budgets(policy.scenario)[self.years]
        given = {name: table.tensor([[value]]) for name, value in setting.parameters.items()}
        now = {name: np.array(policy.columns.get(name, [0.0])) for name in policy.live}
        for year, budget in enumerate(budgets):
            values = evaluate(
                table,
                given | {name: table.tensor(now[name][None]) for name in policy.live},
                table.tensor([[budget]]),
            )
            paid.append(values[PAYS][0].cpu().numpy())
            given |= {name: values[name] for name in given if name == policy.parsed.solves}
            following = min(year + 1, len(budgets) - 1)
            now = {name: path[following] for name, path in self.live.items()} | {"last": paid[-1]}
            if "tax_base" in now and self.planned is not None:
                change = (paid[-1] - self.planned.payments[year]) / self.pupils[year]
                now["tax_base"] = now["tax_base"] + self.paying.effect("tax_base", change)
        return Projection(np.array(paid), values[REQUIRES][0].cpu().numpy() if self.forcing else 0.0)

    def effects(self, projection: Projection) -> Arrays:
        """The long-run effects [K]."""
        assert self.planned is not None
        reach = self._reach(projection)
        return {
            name: self._effect(name, projection) + reach * (exact - self._effect(name, self.planned))
            for name, exact in self.exact.items()
        }

    def groups(self, projection: Projection, plan: Effects) -> np.ndarray:
        """[3] a group gains what its schools do, and by changing school, which scales with the plan."""
        weights = group_weights(plan)
        weights /= weights.sum(1, keepdims=True).clip(1e-30)
        moving = plan.changes["groups"].central - weights @ self.exact["quality"]
        fixed, reach = self.fixed["groups"] - weights @ self.fixed["quality"], self._reach(projection)
        return weights @ self.effects(projection)["quality"] + fixed + reach * (moving - fixed)

    def _reach(self, projection: Projection) -> float:
        """How far its changes go in the plan's direction: 0 at the baseline, and 1 at the plan."""
        assert self.planned is not None
        change, planned = self._change(projection), self._change(self.planned)
        size = np.average(planned**2, weights=self.pupils[-1])
        return np.average(change * planned, weights=self.pupils[-1]) / size if size > 1e-9 else 1

    def _change(self, projection: Projection) -> np.ndarray:
        return (projection.payments[-1] / self.pupils[-1] - self.origin) * (self.pupils[-1] >= FEWEST_PUPILS)

    def _effect(self, name: str, projection: Projection) -> np.ndarray:
        effect = self.fixed[name] + self.paying.effect(name, self._change(projection))
        if self.forcing is None or self.planned is None:
            return effect
        more_aid = projection.payments[-1] - self.planned.payments[-1]
        chosen = (self.forcing.chosen - self.forcing.tax_cut * more_aid).clip(0)
        forced = (projection.least_levy - chosen).clip(0) / self.pupils[-1]
        return effect + self.forcing.slopes.effect(name, forced)


@torch.no_grad()
def fit_surrogate(comparison: Comparison, policy: FormulaPolicy, effects: Effects) -> Surrogate:
    model, seen = comparison.model, []

    def watched(observation: Observation) -> Tensor:
        seen.append(policy.live_values(observation))
        return policy(observation)

    last_year(model, watched, comparison.start)
    years = list(range(model.horizon)) if "last" in policy.live else shown_years(model.horizon)
    live = {name: torch.cat([seen[year][name] for year in years]).cpu().numpy() for name in policy.live}
    live.pop("last", None)
    late, before, is_aid = effects.long_run, effects.baseline[-1], model.scenario.is_aid_region
    pupils = np.array([year["pupils"] for year in effects.years])
    unmoved = comparison.unmoved
    origin = (
        before["funding"] / late["pupils"]
        if is_aid
        else (unmoved.funding / unmoved.enrollment)[0].cpu().numpy()
    )
    # Where aid replaces a levy, only a part of it reaches the schools.
    bend = before["spending"] / before["pupils"] / max(float(model.pass_through) if is_aid else 1, 1e-6)
    bend, shown = np.where(bend > 0, bend, 1), shown_effects(model.scenario)  # an empty school has no money
    names = [*shown, "tax_base"] if model.scenario.has_tax_rates else shown
    bends = {name: bend for name in names if name == "quality" or not is_aid}
    unforced = Nudged(comparison, effects, PAYMENT, np.zeros_like(pupils))
    surrogate = Surrogate(
        policy,
        years,
        live,
        pupils[years],
        origin,
        unforced.slopes(names, bends, late["per_pupil"] - origin),
        _forcing(comparison, effects, unforced.last_levies()) if policy.requires_levy else None,
        {name: effects.changes[name].central for name in shown},
        {name: effects.of_changes[name] for name in (*shown, "groups")},
    )
    # Warnings about a slider's ends do not concern the plan.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        _measure_errors(comparison, surrogate, effects)
    return surrogate


def _forcing(comparison: Comparison, effects: Effects, chosen: np.ndarray) -> Forcing:
    late = effects.long_run
    levies = np.array([year["levy"] for year in effects.years])
    forced = (levies[-1] - chosen) / late["pupils"]
    # A least levy just above the plan's own binds everywhere, so that every district has a slope in it.
    binding = Nudged(comparison, effects, LEVY, levies + 1e-3 * late["spending"])
    bends = {"quality": late["spending"] / late["pupils"] - forced}
    slopes = binding.slopes(shown_effects(comparison.model.scenario), bends, forced)
    relief = comparison.model.scenario.government.tax_relief
    return Forcing(chosen, 1 - float(comparison.model.pass_through) if relief is None else relief, slopes)


def _payable(surrogate: Surrogate, setting: SliderSetting) -> list[tuple[SliderSetting, Projection]]:
    with contextlib.suppress(InputError):  # the page will say the same of this position
        return [(setting, surrogate.project(setting))]
    return []


def _budget_ends(surrogate: Surrogate, plan: SliderSetting) -> list[tuple[SliderSetting, Projection]]:
    """From no change to twice the plan's, or else a tenth either way; less where guarantees leave no room."""
    change, ends = abs(float(new_money(surrogate.policy.scenario)[-1])), []
    width = change if 0.001 * plan.budget < change < plan.budget else 0.1 * plan.budget
    for sign in (-1, 1):
        tries = (plan._replace(budget=plan.budget + sign * width * part) for part in (1, 0.4, 0.1))
        ends += next(filter(None, (_payable(surrogate, setting) for setting in tries)), [])
    return ends


def _measure_errors(comparison: Comparison, surrogate: Surrogate, effects: Effects) -> None:
    """The worst, over the sliders' ends and some points between, of the RMS error against the RMS effect."""
    parsed, weights = surrogate.policy.parsed, surrogate.pupils[-1] / surrogate.pupils[-1].sum()
    plan, ranges = SliderSetting(parsed.values(), comparison.model.scenario.budgets[-1]), parsed.ranges()
    surrogate.planned = surrogate.project(plan)
    payable = _budget_ends(surrogate, plan) if parsed.solves else []
    reached = [plan.budget, *(setting.budget for setting, _ in payable)]
    surrogate.budgets = (min(reached), max(reached)) if payable else None
    settings = [plan._replace(parameters=plan.parameters | {key: x}) for key in ranges for x in ranges[key]]
    low, high = np.array([*ranges.values(), (min(reached), max(reached))]).T
    for *values, budget in low + (high - low) * qmc.Halton(len(low), seed=0).random(_BETWEEN * bool(ranges)):
        settings.append(SliderSetting(plan.parameters | dict(zip(ranges, values, strict=True)), budget))
    payable += [each for setting in settings for each in _payable(surrogate, setting)]
    surrogate.errors = dict.fromkeys(surrogate.exact, 0.0)
    runs = full_runs(comparison, surrogate.policy, [setting for setting, _ in payable])
    for (_, projection), full in zip(payable, runs, strict=True):
        guess = surrogate.effects(projection)
        if full:
            missed = np.abs(surrogate.groups(projection, effects) - full["groups"]).max()
            surrogate.group_error = max(surrogate.group_error, float(missed))
        for name, exact in surrogate.exact.items() if full else ():
            own, planned = (weights @ (x - surrogate.fixed[name]) ** 2 for x in (full[name], exact))
            size = max(own, _SMALLEST_EFFECT**2 * planned, 1e-18)
            surrogate.errors[name] = max(
                surrogate.errors[name], float(np.sqrt(weights @ (guess[name] - full[name]) ** 2 / size))
            )


@torch.no_grad()
def full_runs(comparison: Comparison, policy: FormulaPolicy, settings: list[SliderSetting]) -> list[Arrays]:
    """The simulator's own effects at each setting. They are empty where the formula cannot be paid."""
    model = comparison.model
    if 0 < len(settings) <= rows_at_once(comparison, len(settings)):
        budgets = model.budget.new_tensor(np.array([each.budgets(model.scenario) for each in settings]))
        scaled = model.with_parameters(budget=budgets)
        batched, names = FormulaPolicy(policy.formula, scaled), policy.parameter_names
        batched.terms.data = budgets.new_tensor(
            [[setting.parameters[name] for name in names] for setting in settings]
        )
        with contextlib.suppress(InputError):
            after = last_year(
                scaled, batched, take_rows(comparison.start, torch.zeros_like(budgets[:, 0]).long())
            )
            changes = changes_between(model, comparison.baseline[-1], after)
            return [
                {name: x[row].cpu().numpy() for name, x in changes.items()} for row in range(len(settings))
            ]
    if len(settings) < 2:
        return [{} for _ in settings]
    half = len(settings) // 2
    return full_runs(comparison, policy, settings[:half]) + full_runs(comparison, policy, settings[half:])
