"""Chooses the parameters of a formula that have ranges, while `solves` keeps its total at the budget."""

import contextlib
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import optimize
from scipy.stats import qmc
from torch import Tensor

from torchedu.economics.metrics import METRICS, Year
from torchedu.errors import ConvergenceWarning, DataWarning, InputError, NumericalError
from torchedu.formulas.formula import Formula
from torchedu.policies.baseline import Baseline
from torchedu.policies.formula import FormulaPolicy
from torchedu.policies.planning.default_formulas import default_formulas
from torchedu.policies.planning.free_plan import free_payments, scheduled
from torchedu.policies.settings import PlanSettings
from torchedu.scenario.loading import with_total
from torchedu.simulation import memory
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import Policy, RelaxedSimulator, discounted_return, for_one_job, simulate
from torchedu.simulation.state import State
from torchedu.support.batching import take_rows
from torchedu.support.randomness import derive_seed

NEAR_EQUAL = 0.02  # of the best gain
# Moving towards the start aims at this loss, which leaves room for the optimiser's error and for rounding.
_AIMED_LOSS, _ACCEPTED_LOSS = 0.012, 0.015
_SPAN = 10  # of a range, in the optimiser's units, so that its first step is a tenth of the range
_MOST_OTHERS, _MOST_DRAWS = 3, 8

Point = tuple[float, ...]  # a place in each range, from 0 to _SPAN


class FormulaPlanner:
    """Iterate over it to plan each starting formula; `formula` is then the best. `model` is in float64."""

    diverged = False

    def __init__(self, model: Model, settings: PlanSettings) -> None:
        self._exact, model = model, for_one_job(model).coarsened()
        if settings.formula is None:
            starts = default_formulas(model.scenario, settings.bounds or ())
        else:
            starts = {"given": settings.starting_formula()}
        # Every seed takes the same few draws: on a flat ridge, other draws would give another formula.
        draws = spread_of_draws(model, memory.rows_within(2e4, memory.table_cells(model), settings.episodes))
        self._searches = {name: _Search(model, settings, start, draws) for name, start in starts.items()}
        self.iterations = len(starts) * (settings.iterations or 1)
        self._adopt(next(iter(self._searches.values())))

    def __iter__(self) -> Iterator[dict[str, float]]:
        baseline, started = self._best.mean_return(*Baseline.of(self._best.model)), time.perf_counter()
        searches, gain = list(self._searches.values()), -np.inf
        for search in searches:
            search.begin(baseline, started)
        # Under a goal, the formulas have budgets of their own, and the cheapest is the best.
        best = min(searches, key=lambda search: (search.model.scenario.budgets[0], -search.gain))
        best.finish()
        self._adopt(best)
        steps = 0.0
        for search in sorted(searches, key=lambda search: search is best):
            for record in search.records:
                gain = max(gain, record["validation_gain"])
                yield record | {"steps": steps + record["steps"], "validation_gain": gain}
            steps += record["steps"]

    def _adopt(self, search: "_Search") -> None:
        self._best, self.model, self.formula = search, self._exact, search.formula
        if (budget := search.model.scenario.budgets[0]) != self.model.scenario.budgets[0]:
            self.model = _with_budget(self.model, budget)
        self.policy = FormulaPolicy(self.formula, self.model)

    def facts(self) -> dict[str, Any]:
        """For the run's record."""
        tried = {name: search.gain for name, search in self._searches.items()}
        return self._best.facts() | ({"tried": tried} if len(tried) > 1 else {})


class _Search:
    """The search over one formula's ranges, from the episodes `starts`."""

    def __init__(self, model: Model, settings: PlanSettings, start: Formula, starts: list[State]) -> None:
        self.model, self.settings, self.iterations = model, settings, settings.iterations or 1
        bounds = {name: (float(low), float(high)) for name, (low, high) in (settings.bounds or {}).items()}
        search = start.search(bounds, model.need is not None)
        self.formula, self._stays_near_start = search.start, search.stays_near_start
        if self.formula.parsed.solves is None:
            raise InputError(
                'The planner needs a formula that keeps to the budget. Add solves = "PARAMETER" to its '
                "[formula] section."
            )
        self.policy = FormulaPolicy(self.formula, model)
        self.ranges = {name: ends for name, ends in search.ranges.items() if ends[0] < ends[1]}
        self.low, self.high = np.array(list(self.ranges.values())).reshape(-1, 2).T
        if model.scenario.anchored and settings.poor_gain is None:
            self.policy.first_year()  # refuses a formula that cannot be paid, before anything is written
        self._starts = starts
        self._central = RelaxedSimulator(model.central()).reset(1)
        self._tried: dict[Point, tuple[float, np.ndarray]] = {}
        self.records: list[dict[str, float]] = []
        self._near_equal: list[dict[str, Any]] = []
        self.gain = self._baseline = self._steps = self._started = 0.0

    def begin(self, baseline: float, started: float) -> None:
        """Find the most that the formula can `gain` over `baseline`, the return of today's funding."""
        self._started, self._baseline = started, baseline
        self._meet_goal()
        written = np.array([self.formula.terms()[name] for name in self.ranges])
        start = _SPAN * (written - self.low) / (self.high - self.low)
        self._gain(start)
        if self.ranges:
            self._climb(self._best_of_a_scan(start))
        self.gain = self._best()[1]

    def finish(self) -> None:
        """Settle on plain values for `formula`, which gain nearly that much."""
        start = np.array(next(iter(self._tried)))
        chosen = self._nearest_to(start) if self._stays_near_start else self._best()[0]
        self._adopt(self.formula.with_terms(self._values(chosen)))
        self._meet_goal()
        self._near_equal, scenario = self._others(chosen), self.model.scenario
        cut, today = scenario.government.max_yearly_cut, self.model.initial_funding.cpu().numpy()
        if cut is not None and today.any() and "pupils" in self.policy.columns:
            target = self.policy.first_year().amounts
            self._adopt(self.formula.phased_in(cut, today, target, np.array(scenario.budgets)))
        if scenario.anchored:
            found = self.policy.first_year().parameters
            solved = self.formula.terms().keys() & self.formula.parsed.solved()
            self._adopt(self.formula.with_terms({name: found[name] for name in solved}))

    def facts(self) -> dict[str, Any]:
        own = self.mean_return(self.model, self.policy)
        facts = {"relaxed_return": own, "at_bounds": self._at_bounds(), "near_equal": self._near_equal}
        if self.model.scenario.is_aid_region:
            return facts
        with torch.no_grad():
            path = [
                year.schools for year in simulate(RelaxedSimulator(self.model), self.policy, self._central)
            ]
        pupils = torch.cat([schools.enrollment for schools in path])
        free = self.mean_return(
            self.model, scheduled(self.model, free_payments(self.model, path)[None], pupils)
        )
        return facts | {"formula_gain": own - self._baseline, "free_gain": max(free, own) - self._baseline}

    def _at_bounds(self) -> list[str]:
        """The parameters whose range held the plan back. One that is left as written, inside it, is not."""
        peak, written = self._values(self._best()[0]), self._values(next(iter(self._tried)))
        chosen = self.formula.terms()
        return [
            name
            for name, ends in self.ranges.items()
            if peak[name] in ends and (chosen[name] in ends or chosen[name] != written[name])
        ]

    def _adopt(self, formula: Formula) -> None:
        self.formula, self.policy = formula, FormulaPolicy(formula, self.model)

    @torch.no_grad()
    def mean_return(self, model: Model, policy: Policy) -> float:
        simulator = RelaxedSimulator(model, second_order=False)
        return float(
            torch.cat([discounted_return(simulator, policy, start) for start in self._starts]).mean()
        )

    def _returns(self, policy: Policy, start: State) -> Tensor:
        self._steps += len(start.year) * self.model.horizon
        return discounted_return(RelaxedSimulator(self.model, second_order=False), policy, start)

    def _values(self, point: Any) -> dict[str, float]:
        """Three digits are enough for a law, and lose nothing that the model can tell."""
        values = {}
        for (name, (low, high)), place in zip(self.ranges.items(), point, strict=True):
            exact = low + place / _SPAN * (high - low)
            # The optimiser leaves noise on a value that it has stopped at a bound, or has not moved.
            plain = [
                x for x in (self.formula.terms()[name], low, high) if abs(x - exact) < 1e-9 * (high - low)
            ]
            short = float(np.clip(float(f"{exact:.3g}"), low, high))
            is_close = abs(short - exact) <= 0.005 * (high - low)
            values[name] = plain[0] if plain else short if is_close else float(f"{exact:.6g}")
        return values

    def _policy_at(self, points: Tensor) -> Policy:
        """`points` [B or 1, n] give each region its own formula."""
        policy, (low, high) = self.policy, (points.new_tensor(ends) for ends in (self.low, self.high))
        index = torch.tensor(
            [policy.names.index(name) for name in self.ranges], device=points.device, dtype=torch.long
        )
        terms = (
            policy.terms.detach()
            .expand(len(points), -1)
            .index_copy(1, index, low + points / _SPAN * (high - low))
        )
        return lambda observation: torch.func.functional_call(policy, {"terms": terms}, (observation,))

    def _gain(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Over today's funding, with its gradient. A formula that cannot be paid has minus infinity."""
        point = tuple(np.clip(x, 0, _SPAN).tolist())
        if point not in self._tried:
            values, total = self.model.amenity.new_tensor([point]).requires_grad_(bool(point)), 0.0
            rows = sum(len(start.year) for start in self._starts)
            try:
                for start in self._starts:  # one at a time, which bounds the memory
                    part = self._returns(self._policy_at(values), start).sum() / rows
                    if part.requires_grad:
                        part.backward()
                    total += float(part.detach())
            except InputError:
                if not self._tried:
                    raise
                total, values.grad = -np.inf, None
            slope = np.zeros(len(point)) if values.grad is None else values.grad[0].cpu().numpy()
            if not np.isfinite(slope).all():
                raise NumericalError("The gradient of the formula's return is not finite.")
            self._tried[point] = total - self._baseline, slope
            seconds = time.perf_counter() - self._started
            self.records.append(
                {"steps": self._steps, "seconds": seconds, "validation_gain": self._best()[1]}
            )
        return self._tried[point]

    def _best(self) -> tuple[Point, float]:
        return max(((point, gain) for point, (gain, _) in self._tried.items()), key=lambda entry: entry[1])

    def _best_of_a_scan(self, start: np.ndarray) -> np.ndarray:
        """Scan the ranges first, as a guarantee leaves flat stretches where a gradient says nothing."""
        count = max(memory.rows_within(4e5, memory.table_cells(self.model), min(16 * len(start), 64)), 4)
        points = np.vstack([start, _SPAN * qmc.Halton(len(start), seed=0).random(count - 1)])

        def returns(points: np.ndarray) -> list[float]:
            with contextlib.suppress(InputError), torch.no_grad():
                rows = take_rows(self._central, self._central.year.new_zeros(len(points)))
                return self._returns(self._policy_at(self.model.amenity.new_tensor(points)), rows).tolist()
            return (
                [-np.inf]
                if len(points) == 1
                else [x for half in np.array_split(points, 2) for x in returns(half)]
            )

        return points[np.argmax(returns(points))]

    def _climb(self, start: np.ndarray) -> None:
        first, slope = self._gain(start)
        unit = max(abs(self._best()[1]), float(np.abs(slope).sum()), 1e-9)

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            gain, slope = self._gain(x)
            return min((first - gain) / unit, 10.0), -slope / unit

        # A loose tolerance will do where the plan then gives up 1% of the gain to stay near its start.
        enough = 1e-3 if self._stays_near_start else 5e-5
        limits = {
            "maxiter": self.iterations,
            "maxfun": 2 * self.iterations,
            "ftol": enough,
            "gtol": 4 * enough,
            "maxls": 5,
        }
        bounds = [(0, _SPAN)] * len(start)
        # With bounds, the first step is the gradient itself, so the loss is scaled to make that step count.
        scale = min(1 / max(float(np.linalg.norm(slope)) / unit, 1e-9), 100)
        limits |= {name: limits[name] * scale for name in ("ftol", "gtol")}
        scaled = lambda x: tuple(scale * part for part in loss(x))  # noqa: E731
        if (
            optimize.minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=bounds, options=limits).get(
                "status"
            )
            == 1
        ):
            message = "The formula was still improving when planning stopped. Raise --iterations."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        # The climb stops when little is left to gain, which can be just short of an end, so try the end.
        peak = np.array(self._best()[0])
        ends = np.where(self._gain(peak)[1] > 0, _SPAN, 0)
        self._gain(np.where(np.abs(ends - peak) < 0.05 * _SPAN, ends, peak))

    def _within(self, loss: float) -> list[Point]:
        best = self._best()[1]
        return [point for point, (gain, _) in self._tried.items() if gain >= best - loss * abs(best) - 1e-10]

    def _nearest_to(self, start: np.ndarray) -> Point:
        """Among formulas that are all but as good as the best, the smallest change to the user's own."""
        (peak, best), written = self._best(), next(iter(self._tried))
        if written in self._within(NEAR_EQUAL):
            if self.ranges and max(abs(gain) for gain, _ in self._tried.values()) < 1e-9:
                message = (
                    "No value of the parameters changes a payment: the formula's guarantees use up the "
                    "budget."
                )
                warnings.warn(f"{message} To spend more, give --budget +AMOUNT.", DataWarning, stacklevel=2)
            return written
        unit = _AIMED_LOSS * abs(best) + 1e-12
        good_enough = {
            "type": "ineq",
            "fun": lambda x: max((self._gain(x)[0] - best) / unit + 1, -1e3),
            "jac": lambda x: self._gain(x)[1] / unit,
        }
        # From the best point the constraint is flat, so the search starts part of the way back.
        optimize.minimize(
            lambda x: (np.square(x - start).sum() / 2, x - start),
            0.7 * np.array(peak) + 0.3 * start,
            jac=True,
            method="SLSQP",
            bounds=[(0, _SPAN)] * len(start),
            constraints=[good_enough],
            options={"maxiter": 8, "ftol": 0.02},
        )
        return min(self._within(_ACCEPTED_LOSS), key=lambda point: float(np.linalg.norm(point - start)))

    def _others(self, chosen: Point) -> list[dict[str, Any]]:
        """The plan, then the best formula, then those near-equal ones that differ most from these."""
        (peak, best), near, shown = self._best(), self._within(NEAR_EQUAL), [chosen]

        def distance(point: Point) -> float:
            return min(float(np.linalg.norm(np.subtract(point, other))) for other in shown)

        shown += [peak] * (distance(peak) > 0.1)
        while len(shown) <= _MOST_OTHERS and distance(furthest := max(near, key=distance)) > 1:
            shown.append(furthest)
        if abs(best) < 1e-9:
            return []
        return [
            {"values": self._values(point), "loss": (best - self._tried[point][0]) / abs(best)}
            for point in shown
        ]

    @torch.no_grad()
    def _meet_goal(self) -> None:
        """Raises every year's budget until the formula gains the points that poor pupils are to gain."""
        goal, model = self.settings.poor_gain, self.model
        if goal is None:
            return

        def score(model: Model, policy: Policy) -> float:
            *_, last = simulate(RelaxedSimulator(model), policy, self._central)
            return float(METRICS["score_poor"].measure(Year(model.parameters, last)))

        today, budget = float(model.initial_funding.sum()), model.scenario.budgets[0]
        baseline = score(*Baseline.of(model))
        last, last_miss, extra = 0.0, -goal, budget - today if budget > today else 0.1 * today
        for _ in range(12):
            trial = model.with_parameters(budget=model.budget.new_tensor(today + extra))
            miss = score(trial, FormulaPolicy(self.formula, trial)) - baseline - goal
            if abs(miss) <= 0.002 * goal:
                self.model = _with_budget(model, today + float(f"{extra:.4g}"))
                return self._adopt(self.formula)
            following = extra - miss * (extra - last) / (miss - last_miss) if miss != last_miss else np.inf
            last, last_miss, extra = extra, miss, float(np.clip(following, extra / 10, 10 * today))
        raise InputError(
            f"No budget was found that raises poor pupils' scores by {goal:g} points: {last:,.0f} more a "
            f"year changes them by {last_miss + goal:+.2g}."
        )


def _with_budget(model: Model, budget: float) -> Model:
    scenario = with_total(model.scenario, budget)
    return Model.build(scenario, model.device, model.dtype, blocks=model.blocks, engine=model.engine)


def spread_of_draws(model: Model, most: int) -> list[State]:
    """Starts that cover each range evenly and in mirrored pairs, or one at the middle of them all."""
    simulator, seed = RelaxedSimulator(model), derive_seed(0, "planning")
    needed, ranges = memory.gradient_bytes(model, model.horizon), model.scenario.uncertainty
    memory.require_memory(model, needed, "A gradient through this scenario")
    if not model.scenario.draws_parameters:
        return [simulator.reset(1)]
    if most == 1 and not model.scenario.region.redraw:
        # To first order, the middle gives a mirrored pair's mean.
        return [simulator.reset_at([[0.5] * len(ranges)])]
    count = max(memory.rows_within(1e9, needed, min(most, _MOST_DRAWS)) // 2, 1) * 2
    chunks = torch.arange(count).split(memory.rows_within(5e8, needed, count))
    if model.scenario.region.redraw:
        return [simulator.reset(chunk.tolist(), seed) for chunk in chunks]
    half = qmc.LatinHypercube(len(ranges), scramble=False, seed=seed).random(count // 2) / 2
    flips = np.random.default_rng(seed).random(half.shape) < 0.5
    half = np.where(flips, 1 - half, half)
    points = np.vstack([half, 1 - half])
    return [simulator.reset_at(points[chunk.numpy()]) for chunk in chunks]
