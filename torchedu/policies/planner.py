"""The gradient planner: Adam on the return, backpropagated through the relaxed simulator."""

import copy
import random
import time
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchedu.batching import choose_rows, map_tensors
from torchedu.errors import ConvergenceWarning, NumericalError
from torchedu.policies.networks import Schedule, SharedPolicy
from torchedu.policies.settings import PlanSettings
from torchedu.policies.validation import Validation, is_due
from torchedu.randomness import derive_seed, seeded
from torchedu.scenario.schema import Scenario
from torchedu.simulation import memory
from torchedu.simulation.model import Model
from torchedu.simulation.observation import Observation, observe
from torchedu.simulation.relaxed import RelaxedState
from torchedu.simulation.simulators import Policy, RelaxedSimulator, discounted_return

VALIDATIONS = 12
# A run has diverged once two validations in a row have lost this share of the return.
_DIVERGED_LOSS = 0.05


class Planner:
    """Iterate over it to optimise. `policy` is the best so far on sampled validation episodes."""

    def __init__(
        self, scenario: Scenario, settings: PlanSettings, device: str | torch.device = "auto"
    ) -> None:
        self.settings, self.model = settings.resolved(), Model.build(scenario, device)
        feedback = settings.mode == "feedback"
        self.objective = _Windows(self.model, self.settings) if feedback else _WholeEpisode(self.model)
        with seeded(derive_seed(settings.seed, "weights"), self.model.device):
            self.current = (SharedPolicy if feedback else Schedule)(self.model).to(self.model.device)
        self.policy = copy.deepcopy(self.current)
        self.iterations: int = self.settings.iterations or 1
        self.diverged = False

    def __iter__(self) -> Iterator[dict[str, float]]:
        try:
            yield from self._optimise()
        except NumericalError as error:
            self.diverged = True
            message = f"The plan diverged: {error} Keeping the best plan so far. Try a lower learning rate."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

    def _optimise(self) -> Iterator[dict[str, float]]:
        rate = self.settings.learning_rate or 0.0
        optimiser = torch.optim.Adam(
            self.current.parameters(), rate, betas=(0.8, 0.95), eps=1e-10, maximize=True
        )
        validation = Validation(self.model, self.settings.seed)
        gains, seconds = [0.0], 0.0  # both kinds of policy start as the enrollment rule
        for iteration in range(1, self.iterations + 1):
            started = time.perf_counter()
            optimiser.param_groups[0]["lr"] = rate * (1 - (iteration - 1) / self.iterations)
            optimiser.zero_grad()
            self.objective(self._act).backward()
            if not nn.utils.clip_grad_norm_(self.current.parameters(), 1.0).isfinite():
                raise NumericalError(f"the gradient is not finite in iteration {iteration}.")
            optimiser.step()
            seconds += time.perf_counter() - started
            record = {"steps": self.objective.steps, "seconds": seconds}
            if is_due(iteration, self.iterations, VALIDATIONS):
                record["validation_gain"] = gain = validation.gain(self._act)
                if gain > max(gains):
                    self.policy.load_state_dict(self.current.state_dict())
                gains.append(gain)
            yield record
            if max(gains[-2:]) < -_DIVERGED_LOSS * abs(validation.baseline):
                raise NumericalError(f"the gain is {gains[-1]:+.4f} in iteration {iteration}.")

    def _act(self, observation: Observation) -> Tensor:
        shares = self.current(observation)
        if not shares.isfinite().all():
            raise NumericalError("the policy gives NaN.")
        return shares


class _WholeEpisode:
    """The return of the one episode that the relaxed model has."""

    def __init__(self, model: Model) -> None:
        memory.require_memory(
            model, memory.gradient_bytes(model, model.horizon), "A gradient through this scenario"
        )
        self.simulator, self.steps = RelaxedSimulator(model), 0

    def __call__(self, policy: Policy) -> Tensor:
        self.steps += self.simulator.model.horizon
        return discounted_return(self.simulator, policy).mean()


class _Windows:
    """The return over the next few years of running episodes with sampled demography.

    Most of an allocation's effects fade within two school generations. A window of that length ignores
    the rest, and gives several updates in the time of one whole episode.
    """

    def __init__(self, model: Model, settings: PlanSettings) -> None:
        self.years = settings.window or 2 * model.scenario.population.school_years + 2
        needed = memory.gradient_bytes(model, self.years + 2)
        memory.require_memory(model, needed, "A gradient through this scenario")
        # A large region averages over many schools, so fewer episodes give as good a gradient.
        affordable = memory.rows_within(1.5e7, memory.sampled_bytes(model), settings.episodes)
        self.episodes = memory.rows_within(6e8, needed, affordable)
        self.simulator, self.steps = RelaxedSimulator(model, sampled_demography=True), 0
        self.random = random.Random(derive_seed(settings.seed, "planning"))
        self.state = self._new_episodes()

    def __call__(self, policy: Policy) -> Tensor:
        model, state = self.simulator.model, self.state
        discount = model.scenario.government.discount
        # Windows of one length would end in the same years, and the policy would learn those.
        years = min(max(self.years + self.random.randint(-2, 2), 1), model.horizon)
        total = model.amenity.new_zeros(())
        for year in range(years):
            running = state.year < model.horizon
            state, outcome = self.simulator.step(state, policy(observe(model, state)))
            total = total + discount**year * (outcome.reward * running).mean()
        self.steps += years * self.episodes

        # Ending an episode with the chance 1 - discount**years weights each year as the return does.
        ends = torch.tensor([self.random.random() > discount**years for _ in state.year], device=model.device)
        self.state = choose_rows(
            ends | (state.year >= model.horizon), self._new_episodes(), map_tensors(Tensor.detach, state)
        )
        return total

    def _new_episodes(self) -> RelaxedState:
        return self.simulator.reset(self.episodes, self.random.getrandbits(63))


@torch.no_grad()
def relaxed_return(model: Model, policy: Policy) -> float:
    """The return that the relaxed model, without noise or rationing, promises for `policy`."""
    return float(discounted_return(RelaxedSimulator(model), policy))
