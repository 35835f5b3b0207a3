"""The one baseline of plans, reports and what-ifs: today's policy, with today's budget."""

from typing import NamedTuple, Self

import torch

from torchedu.policies.base import Rule
from torchedu.policies.rules import RULES, todays_policy
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import Policy


class Baseline(NamedTuple):
    """`model` shares the states of the model that it was made from, so both can play the same episodes."""

    model: Model
    policy: Policy

    @classmethod
    def of(cls, model: Model) -> Self:
        """In a real region, a plan's new budget and funding limits are no part of today."""
        scenario = model.scenario
        if scenario.anchored and model.task is None:
            model = model.without_limits().with_parameters(budget=model.initial_funding.sum())
        if not scenario.is_aid_region:
            return cls(model, Rule(RULES[todays_policy(scenario)](model.without_task()), model))
        shares = model.initial_allocation
        return cls(model, Rule(lambda seen: shares + torch.zeros_like(seen["quality"]), model))
