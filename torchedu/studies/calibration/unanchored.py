"""Fits the paper's own model, unanchored, to a region's prices, enrollment and incomes."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchedu.errors import ConvergenceWarning, DataWarning, InputError, NumericalError, suggestion
from torchedu.policies.rules import RULES, todays_policy
from torchedu.scenario.gaps import fill_gaps
from torchedu.scenario.loading import ScenarioSource, as_scenario, load_scenario
from torchedu.scenario.schema import Scenario
from torchedu.simulation import memory
from torchedu.simulation.model import Model
from torchedu.simulation.placement import device_for_small_job
from torchedu.studies.calibration.fit import (
    SERIES,
    Fit,
    fitted_years,
    long_run_fit,
    observations,
    price_spread,
    record,
)
from torchedu.studies.calibration.identification import identification_problems
from torchedu.studies.impact.what_if import LongRun, long_run

BEHAVIOURAL = (
    "quality_preference",
    "education_gradient",
    "price_sensitivity",
    "moving_cost",
    "amenity_weight",
    "temperature",
)

# Turnover soon washes out who lived where at the start, so the model has less to say about incomes.
_WEIGHTS = {"enrollment": 1.0, "income": 0.2}
_PULL = 1e-3  # towards the starting values, which settles what the data leave open
_EMPTY_HOME_WEIGHT = 10.0
_POOR_FIT = 0.15


@dataclass(frozen=True)
class Calibration:
    """What `anchor` or `calibrate` found.

    Attributes:
        scenario: the new scenario.
        parameters: the behavioural keys that were solved for, and their values.
        fits: for each column, the `observed` and `simulated` values, their `error` and its `measure`.
        problems: what the user was warned of.
        findings: what else the table showed, which calls for no change.
    """

    scenario: Scenario
    parameters: dict[str, float]
    fits: dict[str, Fit]
    problems: list[str]
    findings: tuple[str, ...] = ()


def calibrate(
    scenario: ScenarioSource,
    parameters: Sequence[str] = (),
    *,
    iterations: int = 60,
    seed: int = 0,
    device: str | torch.device = "auto",
    on_progress: Callable[[float], None] | None = None,
) -> Calibration:
    """Fit a region's amenities, and any behavioural keys, by L-BFGS through the relaxed model.

    This is the paper's model, whose scores follow money and peers alone. For a real region, use `anchor`. The
    observations are matched to the ten years from `burn_in` under today's funding, and prices up to a
    constant.

    Args:
        scenario: a `Scenario`, the name of a preset, or the path of a scenario file.
        parameters: keys of `households` to fit as well: "quality_preference", "education_gradient",
            "price_sensitivity", "moving_cost", "amenity_weight" or "temperature".
        iterations: the most steps of L-BFGS.
        seed: of the episodes that check the fit.
        device: "cpu", "cuda", "cuda:N", or "auto" for the one that is faster for this job.
        on_progress: called with the share of the work that is done.

    Returns:
        The fitted scenario, the values that were found, and how well each column fits.

    Raises:
        InputError: if the region is anchored, or has nothing to fit to.

    Warns:
        DataWarning: if the data cannot identify a key, or a column fits badly.
    """
    scenario = as_scenario(scenario)
    if scenario.anchored:
        raise InputError(
            "This region is anchored, which fixes its amenities. Fit the scenario that it was made from."
        )
    if iterations < 1:
        raise InputError(f"iterations should be at least 1 (got {iterations}).")
    device = device_for_small_job(device)
    problem = _Problem(fitted_years(scenario), _parameter_names(scenario, parameters), device)
    solution = _solve(problem, iterations, on_progress or (lambda done: None))
    with torch.no_grad():
        values = problem.parameters(solution)
        problems = identification_problems(problem.misfit, solution, problem.names, scenario)
    for message in problems:
        warnings.warn(message, DataWarning, stacklevel=2)
    named = {name: float(values[name]) for name in problem.names}
    fitted = load_scenario(
        scenario, {"region.amenity": values["amenity"]} | {f"households.{k}": v for k, v in named.items()}
    )
    fits = long_run_fit(fitted, seed, device)
    for column, fit in fits.items():
        worst = record(fitted, column, fit)
        if fit.error > _POOR_FIT or worst.worst_error > 3 * _POOR_FIT:
            message = (
                f"The model does not reproduce the {column} column well: {fit.measure} {fit.error:.0%}, "
                f"and {worst.worst_error:.0%} for '{worst.worst_name}'."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
    return Calibration(fitted, named, fits, problems)


class _Problem:
    """The unknowns are a vector of changes: amenities in logits, then log ratios of the named parameters."""

    def __init__(self, scenario: Scenario, names: list[str], device: str | torch.device) -> None:
        self.model, self.names = Model.build(scenario, device, torch.float64).central(), names
        memory.require_memory(
            self.model, memory.gradient_bytes(self.model, self.model.horizon), "Calibration"
        )
        self.size = scenario.num_communities + len(names)
        self.policy = RULES[todays_policy(scenario)](self.model)
        # A gap is filled for the first guess, and left out of the misfit.
        filled, given = fill_gaps(scenario.region)._asdict(), observations(scenario)
        self.observed = {column: self.model.amenity.new_tensor(filled[column]) for column in given}
        self.known = {
            column: torch.tensor(~np.isnan(v), device=self.model.device) for column, v in given.items()
        }
        if not self.observed:
            raise InputError("There is nothing to calibrate to: give a price, income or enrollment column.")
        if scenario.households.amenity_weight == 0:
            raise InputError("Amenities have no effect while households.amenity_weight is 0.")
        self.logit = self.model.temperature / self.model.amenity_weight
        mean_income = self.model.income_shares @ self.model.income
        self.slope = self.model.price_sensitivity / (self.model.temperature * mean_income)
        self.start = self._first_guess()

    def _first_guess(self) -> Tensor:
        """The given amenities or, with prices or no amenities, those at which all communities are equally
        sought after. From equal amenities every price could sit at the floor, where it has no gradient."""
        amenity = self.model.amenity
        if "price" not in self.observed and amenity.max() > amenity.min():
            return amenity
        logits = self.model.capacity.log() + self.slope * self.observed.get("price", 0)
        return amenity.mean() + self.logit * (logits - logits.mean())

    def parameters(self, unknowns: Tensor) -> dict[str, Tensor]:
        amenity, ratios = unknowns.tensor_split([self.model.num_communities])
        named = {
            name: getattr(self.model, name) * ratio.exp()
            for name, ratio in zip(self.names, ratios, strict=True)
        }
        return {"amenity": self.start + self.logit * (amenity - amenity.mean()), **named}

    def misfit(self, unknowns: Tensor, guided: bool = False) -> Tensor:
        """The weighted gaps to the observations."""
        model = self.model.with_parameters(**self.parameters(unknowns))
        simulated, parts = long_run(model, self.policy), []
        for column, observed in self.observed.items():
            known = self.known[column]
            gap, observed = (getattr(simulated, SERIES[column]) - observed)[known], observed[known]
            if column == "price":
                parts.append((gap - gap.mean()) / price_spread(observed.cpu().numpy()))
            else:
                parts.append(_WEIGHTS[column] * gap / observed)
        return torch.cat([*parts, self._guide(simulated)] if guided else parts)

    def _guide(self, simulated: LongRun) -> Tensor:
        """Gives a gradient where the data give none, which would otherwise trap the fit."""
        if "price" not in self.observed:
            # A full community answers amenity with its price alone, so charge for premiums.
            return self.slope * (simulated.prices - self.model.price_floor)
        # A price at the floor ignores amenity, so charge for empty homes where a premium is observed.
        prices = self.observed["price"]
        premium = (prices - prices.min()) / price_spread(prices.cpu().numpy())
        return _EMPTY_HOME_WEIGHT * premium.clamp_max(0.3) * (1 - simulated.occupancy)


def _solve(problem: _Problem, iterations: int, on_progress: Callable[[float], None]) -> Tensor:
    """Half the iterations with the guide, and then half on the data alone."""
    unknowns, evaluations = problem.model.amenity.new_zeros(problem.size), itertools.count(1)
    budget = max(iterations // 2, 1)
    for guided in (True, False):

        def loss(x: Tensor, guided: bool = guided) -> Tensor:
            on_progress(min(next(evaluations) / (1.25 * iterations), 1))
            return problem.misfit(x, guided).square().sum() + (_PULL * x).square().sum()

        unknowns, losses = _minimise(loss, unknowns, budget)
    if len(losses) >= budget and min(losses) < 0.9 * min(losses[:-10] or losses[:1]) - 1e-5 * problem.size:
        message = "The fit was still improving when calibration stopped. Raise --iterations."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return unknowns


def _minimise(loss: Callable[[Tensor], Tensor], start: Tensor, iterations: int) -> tuple[Tensor, list[float]]:
    """The best point that L-BFGS tried, and the loss at every one."""
    unknowns = start.clone().requires_grad_()
    optimiser = torch.optim.LBFGS(
        [unknowns], max_iter=iterations, tolerance_change=1e-8, line_search_fn="strong_wolfe"
    )
    losses, points = [], []

    def attempt() -> Tensor:
        optimiser.zero_grad()
        value = loss(unknowns)
        value.backward()
        losses.append(float(value.detach()))
        points.append(unknowns.detach().clone())
        return value

    try:
        optimiser.step(attempt)
    except NumericalError as error:
        if not losses:
            raise
        warnings.warn(
            f"Calibration stopped early and keeps its best fit: {error}", ConvergenceWarning, stacklevel=4
        )
    return points[losses.index(min(losses))], losses


def _parameter_names(scenario: Scenario, parameters: Sequence[str]) -> list[str]:
    names = list(dict.fromkeys(name.removeprefix("households.") for name in parameters))
    for name in names:
        if name not in BEHAVIOURAL:
            raise InputError(
                f"Cannot fit '{name}'; choose from {', '.join(BEHAVIOURAL)}.{suggestion(name, BEHAVIOURAL)}"
            )
        if getattr(scenario.households, name) == 0:
            raise InputError(
                f"households.{name} is fitted by scaling it, so give it a starting value above 0."
            )
    return names
