"""The rules: simple policies to compare with. Each makes a function of the observation from a `Model`."""

from collections.abc import Callable

import torch

from torchedu.errors import InputError
from torchedu.policies.lookahead import lookahead
from torchedu.scenario.gaps import fill_gaps
from torchedu.scenario.schema import Scenario
from torchedu.simulation.actions import proportional
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import Policy


def equal(model: Model) -> Policy:
    """The same total for every school."""
    return lambda observation: torch.full_like(observation["quality"], 1 / model.num_schools)


def enrollment(model: Model) -> Policy:
    """The same amount for every pupil in the observation."""
    return lambda observation: proportional(observation["enrollment"])


def compensatory(model: Model) -> Policy:
    """Shares that fall with quality, as exp(-r)."""
    return lambda observation: (-observation["quality"]).softmax(-1)


def knows_todays_funding(scenario: Scenario) -> bool:
    """An anchored region without a `spending` column takes today's to be the same for every pupil."""
    return scenario.anchored or scenario.region.spending is not None


def can_fit_today(scenario: Scenario) -> bool:
    """Whether a formula of weighted pupils can be fitted to today's funding."""
    region = scenario.region
    return region.spending is not None and region.enrollment is not None and not scenario.is_aid_region


def baseline_of(scenario: Scenario) -> str:
    """The policy that the metric `gain` is measured from, under the scenario's own budget."""
    return "today" if scenario.is_aid_region else "enrollment"


def todays_policy(scenario: Scenario) -> str:
    """The policy that carries on as now."""
    return (
        "status-quo"
        if knows_todays_funding(scenario) and not scenario.is_aid_region
        else baseline_of(scenario)
    )


def status_quo(model: Model) -> Policy:
    """Each school keeps today's spending per pupil, or in an aid region its aid, relative to the others."""
    if not knows_todays_funding(model.scenario):
        raise InputError("The policy 'status-quo' needs a `spending` column in the schools table.")
    spending = torch.tensor(fill_gaps(model.scenario.region).spending, device=model.device, dtype=model.dtype)
    if model.scenario.is_aid_region:
        spending = model.initial_funding / model.usual_enrollment
    return lambda observation: proportional(observation["enrollment"] * (spending / spending.mean()))


RULES: dict[str, Callable[[Model], Policy]] = {
    "equal": equal,
    "enrollment": enrollment,
    "compensatory": compensatory,
    "lookahead": lookahead,
    "status-quo": status_quo,
}
