"""Tells whether a user's network is the package's shared one, so that its run can open without their code."""

from typing import Any

import torch

from torchedu.policies.base import OwnPolicy
from torchedu.policies.features import features_for
from torchedu.policies.networks import SharedPolicy, width_of
from torchedu.simulation.model import Model
from torchedu.simulation.observation import observe
from torchedu.simulation.simulators import task_simulator
from torchedu.support.randomness import derive_seed, seeded


@torch.no_grad()
def as_shared(own: OwnPolicy, model: Model, memory: bool) -> dict[str, Any]:
    """For the run's record, the name that the user's network has for each of the shared one's weights.

    It is empty unless the weights fit, in their order, and both give the same shares for a whole episode.
    """
    theirs = own.source.state_dict()
    with seeded(0, model.device):
        shared = SharedPolicy(model, features_for(model, memory=memory), width_of(theirs.values()))
    ours = shared.to(model.device, model.dtype).state_dict()
    if [x.shape for x in ours.values()] != [x.shape for x in theirs.values()]:
        return {}
    shared.load_state_dict(dict(zip(ours, theirs.values(), strict=True)))
    simulator = task_simulator(model, relaxed=True)
    state = simulator.reset(2, derive_seed("recognition"))
    for _ in range(model.horizon):
        shares = shared(observe(model, state))
        own_shares = own(observe(model, state))
        if own_shares.shape != shares.shape or not torch.allclose(own_shares, shares, rtol=1e-4, atol=1e-8):
            return {}
        state = simulator.step(state, shares)[0]
    return {"as_shared": dict(zip(ours, theirs, strict=True)), "features": shared.features.kind}
