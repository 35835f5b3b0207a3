"""The learned policies. Each maps an observation to budget shares [B, K]."""

import functools
import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchedu.errors import NumericalError
from torchedu.policies.base import PolicyModule
from torchedu.policies.features import Features, features_for, instrument_action, shares_of_todays_aid
from torchedu.simulation.model import Model
from torchedu.simulation.observation import PAPER_KEYS, Observation
from torchedu.support.deferred import check

WIDTH = 32


class SchoolNetwork(nn.Module):
    """A number for each school [..., K], from its features and their mean over schools. It starts at zero.

    It stays within `bound` of the mean over schools. K more numbers follow for each of the `instruments`.
    """

    def __init__(
        self, features: int, bound: float = math.inf, width: int = WIDTH, instruments: int = 0
    ) -> None:
        super().__init__()
        self.bound = bound
        self.embed = nn.Linear(features, width)
        self.own, self.others = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.head = nn.Linear(width, 1 + instruments)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, features: Tensor) -> Tensor:
        hidden = nn.functional.silu(self.embed(features[..., : self.embed.in_features]))
        hidden = nn.functional.silu(self.own(hidden) + self.others(hidden.mean(-2, keepdim=True)))
        tilts, *others = self.head(hidden).unbind(-1)
        # Shares ignore a common tilt, so the mean is removed, or it would drift to the bound.
        if self.bound < math.inf:
            tilts = self.bound * ((tilts - tilts.mean(-1, keepdim=True)) / self.bound).tanh()
        return torch.cat([tilts, *others], -1) if others else tilts


class SharedPolicy(PolicyModule):
    """Tilts the baseline's shares by one network that all schools share. Untrained, it keeps them."""

    def __init__(self, model: Model, features: Features | None = None, width: int = WIDTH) -> None:
        super().__init__(model)
        self.features = features_for(model) if features is None else features
        self.network = SchoolNetwork(
            self.features.width, self.features.bound, width, self.features.instruments
        )

    def shares(self, features: Tensor) -> Tensor:
        return self.features.shares(features, self.network(features))

    def act(self, observation: Observation) -> Tensor:
        return self.shares(self.features(observation))


class PaperFeatures(nn.Module):
    """The paper's observation as one vector."""

    def forward(self, observation: Observation) -> Tensor:
        return torch.cat([observation[key] for key in PAPER_KEYS], -1)


def paper_network(model: Model, outputs: int, gain: float) -> nn.Sequential:
    """Stable-Baselines3's default: two tanh layers of 64, initialised orthogonally."""
    inputs = model.num_schools + 3 * model.num_communities + 3
    layers = nn.Linear(inputs, 64), nn.Linear(64, 64), nn.Linear(64, outputs)
    for layer, layer_gain in zip(layers, (2**0.5, 2**0.5, gain), strict=True):
        nn.init.orthogonal_(layer.weight, layer_gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


class PaperPolicy(PolicyModule):
    """The paper's policy: a plain network gives the Dirichlet's concentrations, and it acts on the mean."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.features, self.network = PaperFeatures(), paper_network(model, model.num_schools, 0.01)

    def concentration(self, features: Tensor) -> Tensor:
        return (nn.functional.softplus(self.network(features)) + 1).clamp_max(1e4)

    def act(self, observation: Observation) -> Tensor:
        concentration = self.concentration(self.features(observation))
        return concentration / concentration.sum(-1, keepdim=True)


class Schedule(PolicyModule):
    """Each school's funding against the baseline's, and any instruments' actions, fixed for every year."""

    todays_aid: Tensor | None

    def __init__(self, model: Model, instruments: bool = True) -> None:
        super().__init__(model)
        self.log_weights = nn.Parameter(torch.zeros(model.horizon, model.num_schools))
        width = model.num_schools * len(model.instrument_names) * instruments
        self.instrument_outputs = nn.Parameter(torch.zeros(model.horizon, width)) if width else None
        self.register_buffer("todays_aid", shares_of_todays_aid(model), persistent=False)

    def act(self, observation: Observation) -> Tensor:
        year = observation["year"][..., 0].long().clamp_max(len(self.log_weights) - 1)
        untilted = observation["enrollment"].clamp_min(0.5) if self.todays_aid is None else self.todays_aid
        shares = (untilted.log() + self.log_weights[year]).softmax(-1)
        if self.instrument_outputs is None:
            return shares
        return torch.cat([shares, instrument_action(self.instrument_outputs[year])], -1)


def width_of(weights: Iterable[Tensor]) -> int:
    """Of the `SchoolNetwork` that these would be the weights of: the most rows that any has."""
    return max((len(x) for x in weights if x.ndim), default=WIDTH) or WIDTH


def require_finite(values: Tensor, fault: str = "the policy gives NaN.") -> Tensor:
    """For a policy in training, whose NaN is the optimiser's fault and not bad input."""
    check(~values.isfinite(), functools.partial(_refuse, fault))
    return values


def _refuse(fault: str) -> None:
    raise NumericalError(fault)


ARCHITECTURES = {"shared": SharedPolicy, "paper": PaperPolicy, "schedule": Schedule}
