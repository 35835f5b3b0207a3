"""Derivatives of long-run outcomes, through the relaxed simulator and its housing equilibria."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchedu.economics.blocks import Blocks
from torchedu.errors import InputError, suggestion
from torchedu.policies.baseline import Baseline
from torchedu.policies.formula import FormulaPolicy
from torchedu.policies.loading import PolicySource, load_policy
from torchedu.scenario.loading import ScenarioSource
from torchedu.simulation.model import PARAMETERS, Model, year_series
from torchedu.simulation.observation import Observation
from torchedu.simulation.placement import device_for_small_job
from torchedu.simulation.simulators import Policy, RelaxedSimulator, simulate


class LongRun(NamedTuple):
    """Means over the years from `burn_in` on."""

    prices: Tensor  # [M]
    enrollment: Tensor  # [K]
    quality: Tensor  # [K]
    quartile_access: Tensor  # [4] the quality that each income quartile receives, poorest first
    community_income: Tensor  # [M]
    occupancy: Tensor  # [M] households over capacity
    welfare: Tensor  # []


class WhatIf(NamedTuple):
    """What `what_if` found.

    Attributes:
        level: each long-run mean.
        derivative: its slope in the parameter.
    """

    level: LongRun
    derivative: LongRun


def long_run(model: Model, policy: Policy) -> LongRun:
    """The relaxed model's long run at its central parameters, differentiable in those and the policy."""
    outcomes = list(simulate(RelaxedSimulator(model.central(), second_order=False), policy))[
        model.scenario.simulation.burn_in :
    ]
    years = [{**year_series(model, outcome), "welfare": outcome.welfare} for outcome in outcomes]
    return LongRun(*(torch.cat([year[name] for year in years]).mean(0) for name in LongRun._fields))


@torch.inference_mode(False)
def what_if(
    scenario: ScenarioSource,
    parameter: str,
    index: int | str | None = None,
    policy: PolicySource | None = None,
    device: str | torch.device = "cpu",
    *,
    blocks: Blocks | None = None,
) -> WhatIf:
    """How long-run outcomes respond to a lasting rise of one unit in a parameter.

    One forward-mode pass gives every derivative, at the scenario's central parameters.

    Args:
        scenario: a `Scenario`, the name of a preset, or the path of a scenario file.
        parameter: "funding" (extra money every year for the school `index`, on top of the budget), "amenity"
            (of the community `index`), "budget", or a number of the scenario such as "temperature".
        index: the school or community, by number or name.
        policy: anything that `load_policy` takes. With None, an anchored region carries on as today, and any
            other follows the `enrollment` rule.
        device: "cpu", "cuda", "cuda:N", or "auto" for the one that is faster for this job.
        blocks: your own economics. None is the model's.

    Returns:
        The `level` and the `derivative` of each long-run mean.

    Raises:
        InputError: if the parameter or the index is unknown, or the policy is "lookahead".

    Examples:
        >>> level, slope = torchedu.what_if("paper", "funding", "School 2")
        >>> int(slope.quality.argmax())
        1
    """
    choices = ["funding", *PARAMETERS]
    if parameter not in choices:
        raise InputError(f"'{parameter}' is not one of {', '.join(choices)}.{suggestion(parameter, choices)}")
    if policy == "lookahead":
        raise InputError("The lookahead rule has no derivative; use another policy.")
    model = Model.build(scenario, device_for_small_job(device), torch.float64, blocks=blocks)
    direction = _direction(model, parameter, index)
    if policy is None and model.scenario.anchored:
        model, chosen = Baseline.of(model)
    else:
        chosen = load_policy("enrollment" if policy is None else policy, model)
    with forward_ad.dual_level():
        change = forward_ad.make_dual(torch.zeros_like(direction), direction)
        if parameter == "funding":
            changed = model.with_parameters(budget=model.budget + change.sum())
            chosen = _with_extra(model, chosen, change)
        else:
            changed = model.with_parameters(**{parameter: getattr(model, parameter) + change})
            if parameter == "budget" and isinstance(chosen, FormulaPolicy):  # its guarantees are in money
                chosen = FormulaPolicy(chosen.formula, changed)
        duals = [forward_ad.unpack_dual(value) for value in long_run(changed, chosen)]
        levels = [dual.primal.detach() for dual in duals]
        slopes = [torch.zeros_like(d.primal) if d.tangent is None else d.tangent.detach() for d in duals]
    return WhatIf(LongRun(*levels), LongRun(*slopes))


def _direction(model: Model, parameter: str, index: int | str | None) -> Tensor:
    region = model.scenario.region
    names = {"funding": region.school_names, "amenity": region.community_names}.get(parameter)
    if names is None:
        if index is not None:
            raise InputError(f"'{parameter}' is one number and takes no index.")
        return model.amenity.new_ones(())
    position = names.index(index) if isinstance(index, str) and index in names else index
    if not isinstance(position, int) or not 0 <= position < len(names):
        nearest = suggestion(index, names) if isinstance(index, str) else ""
        raise InputError(
            f"'{parameter}' needs a name or an index below {len(names)} (got {index!r}).{nearest}"
        )
    return (torch.arange(len(names), device=model.device) == position).to(model.dtype)


def _with_extra(model: Model, policy: Policy, extra: Tensor) -> Policy:
    def topped_up(observation: Observation) -> Tensor:
        action = policy(observation)
        if action.ndim == 3:  # payments in money
            return torch.stack([action[:, 0] + extra, action[:, 1]], 1)
        funding = action * model.budget_in(observation["year"][:, 0].long()) + extra
        return funding / funding.sum(1, keepdim=True)

    return topped_up
