"""PPO's actor and critic as TorchRL modules, around the policy that a run saves."""

from collections.abc import Callable

import torch
from tensordict.nn import TensorDictModule, TensorDictSequential
from torch import Tensor, nn
from torchrl.modules import ProbabilisticActor

from torchedu.policies.features import Features
from torchedu.policies.networks import WIDTH, PaperPolicy, SchoolNetwork, SharedPolicy, paper_network
from torchedu.policies.settings import PPOSettings
from torchedu.simulation.actions import by_key
from torchedu.simulation.model import Model
from torchedu.simulation.observation import observation_shapes


class Dirichlet(torch.distributions.Dirichlet):
    """The distribution over budget shares, for a `ProbabilisticActor`. It is scored on its mean.

    It takes the arguments of `torch.distributions.Dirichlet`, with a `concentration` [B, K].
    """

    @property
    def deterministic_sample(self) -> Tensor:
        """TorchRL would take the mode, which is a vertex or NaN at low concentrations."""
        return self.mean


class Learner:
    """The networks of `train`.

    Attributes:
        policy: what is validated and saved. `networks` holds it and the critic.
        describe: sets "features" from the observation.
        actor: draws a "choice" from those: each school's tilt, or under the paper's recipe the shares.
        acting: `describe`, `actor`, and then the "action" and those of any instruments.
        critic: sets a "state_value" [..., R, 1], where R is K under school rewards and otherwise 1. Groups
            have no need of it.
        concentration, joint_critic: for a loop with a Dirichlet and one reward.
    """

    policy: SharedPolicy | PaperPolicy

    def __init__(self, model: Model, settings: PPOSettings, features: Features, noise: Tensor) -> None:
        schools, names = model.num_schools, model.instrument_names
        if settings.architecture == "paper":
            self.policy = PaperPolicy(model)
            critic: nn.Module = paper_network(model, 1, 1.0)
            self.concentration = _reading_features(self.policy, PaperPolicy.concentration, "concentration")
            self.actor = _actor(self.concentration, Dirichlet)
            self.critic = _reading_features(critic, lambda network, x: network(x), "state_value")
            spend: Callable[[Tensor, Tensor], Tensor] = lambda features, shares: shares  # noqa: E731
        else:
            width = settings.width or WIDTH
            self.policy, values = (
                SharedPolicy(model, features, width),
                SchoolNetwork(features.width, width=width),
            )
            critic = _Call(values, lambda network, x: network(x).mean(-1, keepdim=True))
            total = settings.concentration * schools
            # Far below one, a Dirichlet draws exact zeros, whose log-probability is infinite.
            self.concentration = _reading_features(
                self.policy,
                lambda policy, x: (total * policy.shares(x)[..., :schools]).clamp_min(0.5),
                "concentration",
            )
            tilts = _reading_features(
                self.policy.network, lambda net, x: _tilts(net, x, noise), "loc", "scale"
            )
            self.actor, spend = _actor(tilts, torch.distributions.Normal), features.shares
            valuing = values if settings.school_rewards else critic
            self.critic = _reading_features(valuing, lambda network, x: network(x)[..., None], "state_value")
        self.networks = nn.ModuleDict({"policy": self.policy, "critic": critic}).to(model.device, model.dtype)
        self.joint_critic = TensorDictModule(critic, ["features"], ["state_value"])
        keys = list(observation_shapes(model))
        describe = _Call(self.policy.features, lambda module, *x: module(dict(zip(keys, x, strict=True))))
        self.describe = TensorDictModule(describe, keys, ["features"])
        actions = ["action", *(("instruments", name) for name in names)]
        act = TensorDictModule(lambda *x: by_key(spend(*x), schools, names), ["features", "choice"], actions)
        self.acting = TensorDictSequential(self.describe, self.actor, act)


def _tilts(network: nn.Module, features: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The mean spends the budget exactly, so its gradient charges a school for what it takes from others."""
    tilts, *others = network(features).split(features.shape[-2], -1)
    mean = tilts - (features[..., -1] + tilts).logsumexp(-1, keepdim=True)
    mean = torch.cat([mean, *others], -1) if others else mean
    return mean, noise.expand_as(mean).clone()


def _actor(parameters: TensorDictModule, distribution: type) -> ProbabilisticActor:
    return ProbabilisticActor(
        parameters,
        parameters.out_keys,
        ["choice"],
        distribution_class=distribution,
        distribution_kwargs={"validate_args": False},  # each check would wait for the device
        return_log_prob=True,
    )


def _reading_features(owner: nn.Module, function: Callable[..., object], *out_keys: str) -> TensorDictModule:
    return TensorDictModule(_Call(owner, function), ["features"], list(out_keys))


class _Call(nn.Module):
    """A function as a module that owns the parameters of `owner`."""

    def __init__(self, owner: nn.Module, function: Callable[..., object]) -> None:
        super().__init__()
        self.owner, self.function = owner, function

    def forward(self, *inputs: Tensor) -> object:
        return self.function(self.owner, *inputs)
