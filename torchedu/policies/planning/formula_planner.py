"""Plans a funding formula: searches each starting formula, keeps the best, and makes it ready to pay."""

import time
from collections.abc import Callable

import numpy as np
import torch
from scipy.stats import qmc

from torchedu.errors import FundingRuleError, InputError
from torchedu.formulas.formula import Formula, Search
from torchedu.formulas.transitions import MOST_CUT, at_once, eased
from torchedu.policies.baseline import Baseline
from torchedu.policies.formula import FormulaPolicy
from torchedu.policies.planning.conditions import (
    WITHOUT,
    in_own_formula,
    require_compatible,
    require_cuts_within,
    require_possible,
    stated_in,
)
from torchedu.policies.planning.default_formulas import default_formulas
from torchedu.policies.planning.formula_search import FormulaSearch
from torchedu.policies.planning.free_plan import free_payments, scheduled
from torchedu.policies.planning.planner import Plan, Record
from torchedu.policies.planning.score_goal import budget_for_goal
from torchedu.policies.settings import PlanSettings
from torchedu.scenario.loading import phased_in, with_total
from torchedu.scenario.schema import Scenario
from torchedu.simulation import memory
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import Policy, RelaxedSimulator, discounted_return, for_one_job, simulate
from torchedu.simulation.state import State
from torchedu.support.randomness import derive_seed

_MOST_DRAWS = 8


class FormulaPlanner:
    """`model` is in float64. A formula that cannot be planned is refused here, before anything is written."""

    def __init__(self, model: Model, settings: PlanSettings) -> None:
        self._exact, self._model, self._settings = model, for_one_job(model).coarsened(), settings
        asked = {
            name: x for name in WITHOUT if (x := getattr(settings, name)) is not None and name != MOST_CUT
        }
        if settings.formula is None:
            formulas = default_formulas(model.scenario, settings.bounds or (), asked)
        else:
            formulas = {"given": in_own_formula(settings.starting_formula(), asked)}
        self._stated = stated_in(next(iter(formulas.values()))) if asked else {}
        self._stated |= {} if settings.most_cut is None else {MOST_CUT: settings.most_cut}
        if settings.poor_gain is None:
            require_possible(model.scenario, self._stated)
        else:
            require_compatible(model.scenario, self._stated)
        # Every seed takes the same few draws: on a flat ridge, other draws would give another formula.
        most = memory.rows_within(2e4, memory.table_cells(self._model), settings.episodes_on(model.device))
        self._starts = _spread_of_draws(self._model, most)
        self._spaces = {name: self._search_space(formula) for name, formula in formulas.items()}
        self.iterations = len(formulas) * (settings.iterations or 1)

    def optimise(self, log: Callable[[Record], None]) -> Plan:
        """`log` is given a record after each trial, with the best gain so far."""
        baseline, started = self._mean_return(*Baseline.of(self._model)), time.perf_counter()
        steps, best_gain = 0, -np.inf

        def on_trial(gain: float, years: int) -> None:
            nonlocal steps, best_gain
            steps, best_gain = steps + years, max(best_gain, gain)
            log({"steps": steps, "seconds": time.perf_counter() - started, "validation_gain": best_gain})

        searches = {}
        for name, space in self._spaces.items():
            model = self._meeting_goal(self._model, space.start)
            searches[name] = FormulaSearch(model, space, self._starts, baseline, on_trial)
            searches[name].maximise(self._settings.iterations or 1)
        tried = {name: search.best_gain for name, search in searches.items()}
        # Under a goal, the formulas have budgets of their own, and the cheapest is the best.
        best = min(
            searches.values(), key=lambda search: (search.model.scenario.budgets[0], -search.best_gain)
        )
        values, facts = best.choose()
        formula = best.formula.with_terms(values)
        model = self._meeting_goal(best.model, formula)
        formula = _ready_to_pay(formula, model)
        if (most_cut := self._settings.most_cut) is not None:
            require_cuts_within(model, FormulaPolicy(formula, model), most_cut, "the planned formula")
        facts |= self._returns(model, formula, baseline) | ({"tried": tried} if len(tried) > 1 else {})
        exact = _with_budgets(self._exact, model.scenario)
        return Plan(FormulaPolicy(formula, exact), exact, facts | {"diverged": False})

    def _search_space(self, formula: Formula) -> Search:
        model, settings = self._model, self._settings
        bounds = {name: (float(low), float(high)) for name, (low, high) in (settings.bounds or {}).items()}
        space = formula.search(bounds, model.need is not None)
        if space.start.parsed.solves is None:
            raise InputError(
                'The planner needs a formula that keeps to the budget. Add solves = "PARAMETER" to its '
                "[formula] section."
            )
        if (start := eased(space.start, settings.most_cut, settings.phase_in)) is not space.start:
            ranges = {space.start.parameter_names()[term]: ends for term, ends in space.ranges.items()}
            space = space._replace(start=Formula(text=start.written_with({}, ranges)), ranges=ranges)
        policy = FormulaPolicy(space.start, model)
        if model.scenario.anchored and settings.poor_gain is None:
            policy.first_year()  # raises if it cannot be paid
        return space

    def _meeting_goal(self, model: Model, formula: Formula) -> Model:
        goal = self._settings.poor_gain
        if goal is None:
            return model
        try:
            budget = budget_for_goal(model, at_once(formula), goal)
        except FundingRuleError as error:
            flags = " and ".join(f"--{name.replace('_', '-')}" for name in self._stated if name != "spread")
            raise FundingRuleError(
                f"No budget was found for a gain of {goal:g} points under {flags or 'this formula'}. {error}"
            ) from None
        scenario = phased_in(model.scenario, self._settings.phase_in, budget)
        require_possible(scenario, self._stated)
        return _with_budgets(model, scenario)

    @torch.no_grad()
    def _mean_return(self, model: Model, policy: Policy) -> float:
        simulator = RelaxedSimulator(model, second_order=False)
        return float(
            torch.cat([discounted_return(simulator, policy, start) for start in self._starts]).mean()
        )

    def _returns(self, model: Model, formula: Formula, baseline: float) -> dict[str, float]:
        """The formula's return and, for a pooled budget, its gain beside the free plan's."""
        policy = FormulaPolicy(formula, model)
        own = self._mean_return(model, policy)
        if model.scenario.is_aid_region:
            return {"relaxed_return": own}
        with torch.no_grad():
            path = [year.schools for year in simulate(RelaxedSimulator(model.central()), policy)]
        pupils = torch.cat([schools.enrollment for schools in path])
        free = self._mean_return(model, scheduled(model, free_payments(model, path)[None], pupils))
        return {"relaxed_return": own, "formula_gain": own - baseline, "free_gain": max(free, own) - baseline}


def _ready_to_pay(formula: Formula, model: Model) -> Formula:
    """Phased in under any largest yearly cut, and with the first year's values of its solved parameters."""
    scenario, policy = model.scenario, FormulaPolicy(formula, model)
    cut, today = scenario.government.max_yearly_cut, model.initial_funding.cpu().numpy()
    if cut is not None and today.any() and "pupils" in policy.columns:
        formula = formula.phased_in(cut, today, policy.first_year().amounts, np.array(scenario.budgets))
    if not scenario.anchored:
        return formula
    found = FormulaPolicy(formula, model).first_year().parameters
    return formula.with_terms(
        {name: found[name] for name in formula.terms().keys() & formula.parsed.solved()}
    )


def _with_budgets(model: Model, other: Scenario) -> Model:
    if other.budgets == model.scenario.budgets:
        return model
    scenario = with_total(model.scenario, other.government.budget)
    return Model.build(scenario, model.device, model.dtype, blocks=model.blocks, engine=model.engine)


def _spread_of_draws(model: Model, most: int) -> list[State]:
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
