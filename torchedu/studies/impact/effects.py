"""What a policy changes in an anchored region's long run: for whom, how surely, and how much through moving.

It is all on the relaxed simulator, which has no chance in it.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchedu.economics.attribution import welfare_change_by_school
from torchedu.economics.census import FEWEST_PUPILS, by_school
from torchedu.economics.metrics import METRICS, Year, instruments_by_school
from torchedu.economics.outcome import Outcome, Schools
from torchedu.economics.welfare import split_by_income
from torchedu.errors import InputError
from torchedu.policies.baseline import Baseline
from torchedu.policies.formula import FormulaPolicy
from torchedu.simulation import memory
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import Policy, RelaxedSimulator, for_policy, simulate
from torchedu.simulation.state import State
from torchedu.support.batching import map_tensors, take_rows

GROUPS = {"score_poor": "Poor pupils", "score_others": "Other pupils", "score": "All pupils"}
ROUNDING = 1e-4  # of the total; a smaller change in cost is none
_MOST_KEYS_FOR_ALL_CORNERS = 5

Arrays = dict[str, np.ndarray]


class Effect(NamedTuple):
    """Changes [n], at the scenario's own values and over the corners of `[uncertainty]`."""

    central: np.ndarray
    low: np.ndarray
    high: np.ndarray
    held: np.ndarray  # with families held in place
    drivers: list[str | None]  # the key whose range moves each the most


class Exact(NamedTuple):
    """What needs no model after year 0, under both a policy and its baseline. In year 0, nothing does."""

    cost: bool
    payments: bool


class Effects(NamedTuple):
    today: Arrays  # or the first year of the policy that it is compared with, if one was named
    years: list[Arrays]
    baseline: list[Arrays]
    changes: dict[str, Effect]  # in the last year; see `changes_between`
    collisions: int  # years
    gain: float  # in the discounted return, over today's funding even if another policy was named
    outcomes: list[Outcome]
    new_money: float  # in the last year, likewise
    of_changes: Arrays  # the part of `changes` that new zones and seats bring under the baseline's policy
    exact: Exact

    @property
    def path(self) -> list[Schools]:
        return [year.schools for year in self.outcomes]

    @property
    def in_use(self) -> np.ndarray:
        """[K] whether each place has pupils in the long run."""
        return self.long_run["pupils"] >= FEWEST_PUPILS

    def series(self) -> Arrays:
        """The years as one episode [1, T, K], under the names that `evaluate` gives its series."""
        paths = {name: np.array([[year[name] for year in self.years]]) for name in self.long_run}
        return paths | {"enrollment": paths["pupils"]}

    def changes_nothing(self) -> bool:
        return all(
            np.allclose(own[name], before[name], 1e-7, 1e-12 * abs(before[name].sum()))
            for own, before in zip(self.years, self.baseline, strict=True)
            for name in ("funding", "spending", "score")
        )

    @property
    def first_year(self) -> Arrays:
        return self.years[0]

    @property
    def long_run(self) -> Arrays:
        return self.years[-1]


class Comparison:
    """Measures policies against another, by default the `Baseline`.

    `model` is anchored, and in float64. Effects are against `baseline`, which has today's zones and seats.
    Gains are the money's alone, so they are over `as_today`, which has any new ones.
    """

    @torch.no_grad()
    def __init__(self, model: Model, against: Policy | None = None) -> None:
        scenario, self.model, self.is_against_today = model.scenario, model, against is None
        if not scenario.anchored:
            raise InputError(
                "This needs an anchored region: run `torchedu calibrate` on one that gives its enrollment."
            )
        usual, todays_policy = Baseline.of(model)
        changed, self._against = (usual, todays_policy) if against is None else (model, against)
        self._baseline_model, self.start = (
            changed.without_changes(),
            RelaxedSimulator(model.central()).reset(1),
        )
        self.as_today = self._years(usual, todays_policy)
        years = self.as_today if against is None else self._years(changed, against)
        is_same = self._baseline_model is changed
        self.baseline = years if is_same else self._years(self._baseline_model, self._against)
        self.unmoved = years[-1].schools  # with any new zones and seats, under the baseline's policy
        self._of_changes = {
            name: x[0] for name, x in _arrays(changes_between(model, self.baseline[-1], years[-1])).items()
        }
        self._held = last_year(self._baseline_model.held_in_place(), self._against, self.start)
        self._corners = _corners(len(scenario.uncertainty))
        self._at_corners = self._baselines_at(self._corners) if scenario.uncertainty else []

    def _years(self, model: Model, policy: Policy) -> list[Outcome]:
        return list(simulate(RelaxedSimulator(model), policy, self.start))

    def _exact(self, policy: Policy) -> Exact:
        is_fixed = self.is_against_today and self.model.scenario.is_aid_region  # today's aid
        both = [policy, *[self._against] * (not is_fixed)]
        modelled = [x for x in both if not isinstance(x, FormulaPolicy) or x.reads_the_model]
        return Exact(all(not isinstance(x, FormulaPolicy) or x.parsed.solves for x in modelled), not modelled)

    def keeps_todays_rule(self, effects: Effects) -> bool:
        pairs = zip(effects.path, (year.schools for year in self.as_today), strict=True)
        return all(
            torch.allclose(own.funding, usual.funding, 1e-7) and torch.allclose(own.quality, usual.quality)
            for own, usual in pairs
        )

    def gain_by_school(self, effects: Effects) -> np.ndarray:
        """[K] each school's part of the discounted gain in welfare."""
        model, (first, *_) = self.model, effects.outcomes
        before, after = (
            map_tensors(lambda *each: torch.cat(each), *(year.schools for year in years))
            for years in (self.as_today, effects.outcomes)
        )
        stacked = first._replace(
            schools=after, welfare=torch.cat([year.welfare for year in effects.outcomes])
        )
        parts = welfare_change_by_school(model.parameters, model.economics, before, stacked)
        return model.scenario.government.discount ** np.arange(len(parts)) @ parts.detach().cpu().numpy()

    def _baselines_at(self, corners: np.ndarray) -> list[tuple[State, Outcome]]:
        rows = memory.rows_within(4e7, memory.gradient_bytes(self.model, 1), len(corners))
        together = RelaxedSimulator(self.model).reset_at(corners)  # so that corners share their anchors
        numbers = torch.arange(len(corners), device=self.model.device)
        starts = (take_rows(together, index) for index in numbers.split(rows))
        return [(start, last_year(self._baseline_model, self._against, start)) for start in starts]

    @torch.no_grad()
    def central_effects(self, policy: Policy, rows: int = 1, model: Model | None = None) -> list[Effects]:
        """Without ranges, for a `policy` that pays in its own way in each of so many `rows`.

        Another `model` may have another budget.
        """
        model, discount = model or self.model, self.model.scenario.government.discount
        start = take_rows(self.start, self.start.year.new_zeros(rows))
        together = list(simulate(RelaxedSimulator(model), policy, start))
        baseline, found = [_levels(model, year) for year in self.baseline], []
        for row in torch.arange(rows, device=model.device).split(1):
            years = [take_rows(year, row) for year in together]
            changes = _arrays(changes_between(model, self.baseline[-1], years[-1]))
            today = (
                years[0]._replace(schools=self.start.schools) if self.is_against_today else self.baseline[0]
            )
            gains = (after.reward - before.reward for after, before in zip(years, self.as_today, strict=True))
            cost, usual = (float(each[-1].schools.funding.sum()) for each in (years, self.as_today))
            found.append(
                Effects(
                    _levels(model, today),
                    [_levels(model, year) for year in years],
                    baseline,
                    {
                        name: Effect(x[0], x[0], x[0], x[0], [None] * x.shape[1])
                        for name, x in changes.items()
                    },
                    sum(bool(year.rules_conflict) for year in years),
                    float(sum(discount**year * gain for year, gain in enumerate(gains))),
                    years,
                    (cost - usual) * (abs(cost - usual) > ROUNDING * usual),
                    self._of_changes,
                    self._exact(policy),
                )
            )
        return found

    @torch.no_grad()
    def effects(self, policy: Policy) -> Effects:
        model, keys = self.model, list(self.model.scenario.uncertainty)

        def at(baselines: Iterable[tuple[State, Outcome]]) -> list[Arrays]:
            return [
                _arrays(changes_between(model, before, last_year(model, policy, start)))
                for start, before in baselines
            ]

        (effects,) = self.central_effects(policy)
        central = {name: effect.central[None] for name, effect in effects.changes.items()}
        held = _arrays(
            changes_between(model, self._held, last_year(model.held_in_place(), policy, self.start))
        )
        ends = at(self._at_corners)
        swings = {
            name: (self._corners - 0.5).T @ np.concatenate([end[name] for end in ends])
            if keys
            else 0 * values
            for name, values in central.items()
        }
        if len(keys) > _MOST_KEYS_FOR_ALL_CORNERS:
            # Only some corners were tried, so those that push scores and prices furthest are added.
            dearest = np.abs(central["prices"]).argmax()
            upwards = np.array([swings["groups"][:, 0] > 0, swings["prices"][:, dearest] > 0], dtype=float)
            ends += at(self._baselines_at(np.vstack([upwards, 1 - upwards])))
        changes = {}
        for name, swing in swings.items():
            values = np.concatenate([part[name] for part in (central, *ends)])
            drivers = [keys[each.argmax()] if each.max() > 1e-9 else None for each in np.abs(swing).T]
            changes[name] = Effect(central[name][0], values.min(0), values.max(0), held[name][0], drivers)
        return effects._replace(changes=changes)


def measure_effects(model: Model, policy: Policy) -> Effects:
    return Comparison(model).effects(policy)


def last_year(model: Model, policy: Policy, start: State) -> Outcome:
    for outcome in simulate(RelaxedSimulator(model, second_order=False), policy, for_policy(start, policy)):
        last = outcome
    return last


def group_scores(year: Year) -> Tensor:
    """[B, 3] for each of GROUPS."""
    return torch.stack([METRICS[name].measure(year) for name in GROUPS], 1)


def changes_between(model: Model, before: Outcome, after: Outcome) -> dict[str, Tensor]:
    """Each is [B, n]: by school, by community ("prices"), by income quartile, or for each of GROUPS."""
    p, span = model.parameters_with(before.drawn), model.scenario.region.score_scale[1]
    old, new = Year(p, before), Year(p, after)
    residents = before.sorting.census[..., : model.num_incomes].sum(1)
    homes, rise = residents.sum(2), after.sorting.prices - before.sorting.prices
    # The model explains differences in prices and not their level, so the regional mean is taken out.
    rise = rise - (rise * homes).sum(1, keepdim=True) / homes.sum(1, keepdim=True)
    quartiles, values = split_by_income(residents, 4), (homes * p.usual_prices).expand_as(rise)
    gained, total = by_school(p, torch.stack([homes * rise, values], 2)).unbind(2)
    changes = {
        "groups": group_scores(new) - group_scores(old),
        "quality": span * (new.quality - old.quality),
        "quartile_score": span * (new.quartile_access - old.quartile_access),
        "quartile_cost": (quartiles * rise[..., None]).sum(1)
        / (quartiles * p.usual_prices[..., None]).sum(1),
        "prices": rise / p.usual_prices,
        "school_prices": gained / total.clamp_min(1e-30),
    }
    # Means over pupils, in the places that get more for a pupil and in the rest.
    pupils = before.schools.enrollment
    gets_more = (
        after.schools.funding / after.schools.enrollment > (1 + 1e-3) * before.schools.funding / pupils
    )
    sides = torch.stack([gets_more, ~gets_more], 1) * pupils[:, None]
    sides = sides / sides.sum(2, keepdim=True).clamp_min(1e-30)
    changes["mean_prices"] = (sides * changes["school_prices"][:, None]).sum(2)
    earlier, taxes = before.schools.taxes, after.schools.taxes
    if earlier is None or taxes is None:
        return changes
    base = taxes.tax_base - earlier.tax_base
    money = (
        after.schools.funding - before.schools.funding,
        taxes.spending - earlier.spending,
        taxes.levy - earlier.levy,
    )
    totals = [amounts.sum(1) for amounts in money]  # of aid, spending and levies
    changes["money"] = torch.stack([*totals, totals[0] + totals[2] - totals[1]], 1)  # and what is held back
    if not model.scenario.has_tax_rates:
        return changes
    # A district's rise in value is shared among its homes, each quartile's by where it lives.
    share = (quartiles * p.usual_prices[..., None]) / total[:, p.district, None]
    rate = taxes.levy / taxes.tax_base - earlier.levy / earlier.tax_base
    return changes | {
        "tax_rate": rate,
        "mean_rates": (sides * rate[:, None]).sum(2),
        "tax_base": base,
        "quartile_gain": (share * base.clamp_min(0)[:, p.district, None]).sum(1),
        "quartile_loss": (share * base.clamp_max(0)[:, p.district, None]).sum(1),
    }


def _corners(keys: int) -> np.ndarray:
    if keys <= _MOST_KEYS_FOR_ALL_CORNERS:
        return np.array(list(itertools.product((0.0, 1.0), repeat=keys)))
    from scipy.linalg import hadamard

    # A folded-over Hadamard design, in which no key's effect is confounded with that of a pair of keys.
    half = hadamard(2 ** (keys - 1).bit_length())[:, :keys]
    return (np.vstack([half, -half]) + 1) / 2


def _arrays(tensors: dict[str, Tensor]) -> Arrays:
    return {name: values.cpu().numpy() for name, values in tensors.items()}


def _levels(model: Model, outcome: Outcome) -> Arrays:
    schools, (lowest, span) = outcome.schools, model.scenario.region.score_scale
    assert schools.need is not None
    levels = {
        "groups": group_scores(Year(model.parameters, outcome)),
        "score": lowest + span * model.parameters.on_scale(schools.quality),
        "pupils": schools.enrollment,
        "scored": model.parameters.scored(schools.enrollment),
        "need": schools.need,
        "funding": schools.funding,
        "allocation": schools.allocation,
        "per_pupil": schools.funding / schools.enrollment,
        "spending": schools.funding,
        **instruments_by_school(outcome),
    }
    if (taxes := schools.taxes) is not None:
        levels |= {"spending": taxes.spending, "levy": taxes.levy}
        if model.scenario.government.tax_relief is not None:
            levels["other_money"] = taxes.spending - schools.funding - taxes.levy
        if model.scenario.has_tax_rates:
            levels |= {"tax_base": taxes.tax_base, "tax_rate": taxes.levy / taxes.tax_base}
    return {name: values[0] for name, values in _arrays(levels).items()}
