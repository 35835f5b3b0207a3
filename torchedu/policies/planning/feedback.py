"""Learns a feedback policy from the gradients of short windows of running episodes.

A rollout costs as much as a few hundred updates of the network. So its gradient is not spent on one
update: it says which way each allocation should have gone, and the network is then fitted to that.
"""

import random
from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchedu.policies.features import features_for
from torchedu.policies.networks import SharedPolicy, require_finite
from torchedu.policies.optimisers import adam, set_rate
from torchedu.policies.settings import PlanSettings
from torchedu.simulation import memory
from torchedu.simulation.model import Model
from torchedu.simulation.observation import observe
from torchedu.simulation.simulators import task_simulator
from torchedu.simulation.state import State
from torchedu.support.batching import choose_rows, map_tensors
from torchedu.support.graphs import captured
from torchedu.support.randomness import derive_seed, seeded

_FITTING_STEPS = 16
_FITTING_RATE = 0.01
_WINDOWS_FITTED = 3  # fitting the last few together averages out their noise
_WINDOW_SPREAD = 2  # years by which a window may be longer or shorter
_BLUR = 0.5


class Fitter:
    """Shifts decisions along their gradients, by up to about `rate`, and fits `network` to them.

    With a number of `rows`, the fitting is replayed from a graph, and decisions are repeated to fill it.
    """

    def __init__(
        self, network: nn.Module, rate: float, disturb: Callable[[Tensor], Tensor], rows: int | None
    ) -> None:
        self._network, self._rate, self._disturb, self._rows = network, rate, disturb, rows
        self._examples: deque[tuple[Tensor, Tensor]] = deque(maxlen=_WINDOWS_FITTED)
        device = next(network.parameters()).device
        self._optimiser = adam(network.parameters(), device, betas=(0.8, 0.95), eps=1e-10, fused=True)
        self._replay = captured(self._descend)

    def fit(self, features: Tensor, tilts: Tensor, gradient: Tensor, pace: float) -> None:
        # Money and each instrument move at their own pace, whatever the sizes of their gradients.
        directions = torch.cat([bounded_directions(x) for x in gradient.split(features.shape[1], 1)], 1)
        self._examples.append((features, tilts + pace * self._rate * directions))
        features, targets = (torch.cat(part) for part in zip(*self._examples, strict=True))
        set_rate(self._optimiser.param_groups[0], pace * _FITTING_RATE)
        if self._rows is None:
            return self._descend(features, targets)
        rows = torch.arange(self._rows, device=features.device) * len(features) // self._rows
        self._replay(features[rows], targets[rows])

    def _descend(self, features: Tensor, targets: Tensor) -> None:
        for _ in range(_FITTING_STEPS):
            error, *others = (self._network(self._disturb(features)) - targets).split(features.shape[1], 1)
            self._optimiser.zero_grad()
            # Tilting every school alike changes no share, so that is no error.
            sum(
                (x.square().mean() for x in others), (error - error.mean(1, keepdim=True)).square().mean()
            ).backward()
            self._optimiser.step()


class FeedbackLearner:
    """It keeps each episode's year on the host, so that only the checks of a window read a GPU."""

    def __init__(self, model: Model, settings: PlanSettings) -> None:
        # Most of an allocation's effects fade within two school generations.
        self._years = settings.window or 2 * model.scenario.population.school_years + 2
        self._is_whole = settings.window is None and (settings.memory or model.task is not None)
        self._years = model.horizon if self._is_whole else self._years
        needed = memory.gradient_bytes(model, self._years + _WINDOW_SPREAD)
        memory.require_memory(model, needed, "A gradient through this scenario")
        self._simulator = task_simulator(model, sampled_demography=True)
        wanted = settings.episodes_on(model.device)
        # A large region averages over many schools, so fewer episodes give as good a gradient.
        if not (self._simulator.compiled or (model.task is not None and model.task.is_relaxed)):
            wanted = memory.rows_within(1.5e7, memory.sampled_bytes(model), wanted)
        self._episodes = memory.rows_within(memory.for_a_gradient(model.device), needed, wanted)
        self._random = random.Random(derive_seed(settings.seed, "planning"))
        self._state, self._year = (
            self._new_episodes(),
            torch.zeros(self._episodes, dtype=torch.long, device="cpu"),
        )

        with seeded(derive_seed(settings.seed, "weights"), model.device):
            self.policy = SharedPolicy(model, features_for(model, memory=bool(settings.memory)))
            self.policy.to(model.device, model.dtype)
        self._seed, self.steps, rows = derive_seed(settings.seed, "blur"), 0, None
        self._noise: torch.Generator | None = torch.Generator(model.device).manual_seed(self._seed)
        self._play: Callable[..., Any] = self._differentiate
        if self._simulator.compiled:  # a graph can draw only from the default generator
            self._noise, self._play = None, captured(self._differentiate)
            rows = _WINDOWS_FITTED * self._episodes * min(self._years + _WINDOW_SPREAD, model.horizon)
        self._fitter = Fitter(self.policy.network, settings.learning_rate, self._blurred, rows)

    def improve(self, pace: float) -> None:
        features, tilts, gradient = self._play_window()
        with seeded(derive_seed(self._seed, self.steps), features.device):
            self._fitter.fit(features, tilts, gradient, pace)

    def _blurred(self, features: Tensor) -> Tensor:
        """Else the network knows each school by its fixed features, and goes astray in another region."""
        noise = torch.zeros_like(features)
        noise[..., self.policy.features.fixed_columns].normal_(0, _BLUR, generator=self._noise)
        return features + noise

    def _play_window(self) -> list[Tensor]:
        """For N decisions: the features, the network's tilts [N, K], and the return's gradient in those."""
        model = self._simulator.model
        # Windows of one length would end in the same years, and the policy would learn those.
        years = min(
            max(self._years + self._random.randint(-_WINDOW_SPREAD, _WINDOW_SPREAD), 1), model.horizon
        )
        years = model.horizon if self._is_whole else years
        state, *decisions = self._play(self._state, years)
        self.steps += years * self._episodes

        # The last years of a window miss most of their effects, unless the episode ends there too.
        ahead, finished = torch.arange(years, device="cpu")[:, None], self._year + years >= model.horizon
        is_kept = (self._year + ahead < model.horizon) & (finished | (ahead < years - years // 4))
        kept = is_kept.flatten().nonzero()[:, 0].to(model.device)

        # Ending an episode with the chance 1 - discount**years weights each year as the return does.
        chance = [self._random.random() > model.scenario.government.discount**years for _ in finished]
        ends = finished | torch.tensor(chance, device="cpu")
        self._state = choose_rows(ends.to(model.device), self._new_episodes(), state)
        self._year = (self._year + years).masked_fill(ends, 0)
        return [each.flatten(0, 1)[kept] for each in decisions]

    def _differentiate(self, state: State, years: int) -> tuple[State, Tensor, Tensor, Tensor]:
        """The state so many `years` on, and the features, tilts and gradients [years, B, ...] on the way."""
        model = self._simulator.model
        discount = model.scenario.government.discount
        running = state.year + torch.arange(years, device=model.device)[:, None] < model.horizon
        features, tilts, total = [], [], model.amenity.new_zeros(())
        for year in range(years):
            features.append(self.policy.features(observe(model, state)))
            tilts.append(self.policy.network(features[-1]))
            shares = require_finite(self.policy.features.shares(features[-1], tilts[-1]))
            state, outcome = self._simulator.step(state, shares)
            total = total + discount**year * (outcome.reward * running[year]).sum()
        gradient = torch.stack(torch.autograd.grad(total, tilts))
        require_finite(gradient.where(running[..., None], 0), "the gradient is not finite.")
        return map_tensors(Tensor.detach, (state, torch.stack(features), torch.stack(tilts), gradient))

    def _new_episodes(self) -> State:
        return self._simulator.reset(self._episodes, self._random.getrandbits(63))


def bounded_directions(gradient: Tensor) -> Tensor:
    """Each row of `gradient` [N, K] rescaled to a root mean square below one.

    Small rows keep their proportions. The rare huge one, from a sensitive episode, cannot drown the rest.
    """
    size = gradient.double().square().mean(1, keepdim=True).sqrt()
    return (gradient / size.hypot(size.median()).clamp_min(1e-100)).to(gradient.dtype)
