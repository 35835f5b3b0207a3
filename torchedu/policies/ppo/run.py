"""Everything around a PPO loop: its sizes and seeds, its networks, validation, and the run folder."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn
from torchrl.envs import EnvBase, TransformedEnv

from torchedu.economics.blocks import Blocks
from torchedu.envs.base import BatchedEnv, WholeEpisodes
from torchedu.envs.dynamics import Dynamics
from torchedu.envs.episodes import Episodes
from torchedu.envs.transforms import ControlVariate, Scaling
from torchedu.errors import InputError, NumericalError
from torchedu.policies.base import OwnPolicy
from torchedu.policies.features import features_for
from torchedu.policies.optimisers import set_rate
from torchedu.policies.ppo.actor_critic import Learner
from torchedu.policies.ppo.collector import episode_collector
from torchedu.policies.ppo.recognition import as_shared
from torchedu.policies.settings import FEWEST_ITERATIONS, PPOSettings, training_device
from torchedu.policies.storage.folders import CHECKPOINT, sole_writer
from torchedu.policies.storage.runs import Run
from torchedu.policies.validation import is_due, validation_for
from torchedu.scenario.loading import ScenarioSource, as_scenario
from torchedu.simulation import memory
from torchedu.simulation.actions import require_known
from torchedu.simulation.model import model_of
from torchedu.simulation.simulators import task_simulator
from torchedu.support import distributed
from torchedu.support.devices import OutOfMemory
from torchedu.support.randomness import derive_seed, seeded
from torchedu.tasks.definitions import is_task, warn_if_part_of_a_task

Record = dict[str, float]

_VALIDATIONS = 8  # points on the learning curve
_FEWEST_DRAWS = 8  # of the uncertain keys; with fewer, the policy learns those few by heart
_FIRST_NOISE = 2.2  # as a multiple of the last
_SECONDS_BETWEEN_CHECKPOINTS = 2.0


class PPORun:
    """A context that keeps a PPO loop's run folder, and saves the policy once the loop is through.

    `examples/train_torchrl.py` shows its use.

    Args:
        scenario: a `Scenario`, a preset, a path or a task's name.
        out: the run folder, which is made if it does not exist.
        settings: how to train. None is `PPOSettings()`.
        device: "cpu", "cuda", "cuda:N", or "auto" for the one that is faster for this job.
        resume: whether to continue the interrupted run in `out`.
        overwrite: whether to replace a run in `out`. The old one stays whole until the new one has finished.
        tensorboard: whether to log to `out/tensorboard` as well.
        on_progress: called after each iteration with the share that is done and the iteration's record.
        blocks: your own economics. None is the model's.
        engine: what moves sampled households; see `Model.build`. None leaves the choice to it.

    Attributes:
        weights_seed: for networks of your own; it is the same in every process.
        features: a module from the observation to [B, K, features.width + 1], whose last column is the log of
            the baseline's share. `features.shares(those, tilts)` gives budget shares.
        describe: the same as a `TensorDictModule` that sets "features".
        minibatches: how many updates to make in each pass over an iteration's years.
        model: the `Model` that is trained on.
        settings: the settings, with every default filled in.
        run: the `Run` that is being written.
        num_envs: of this process's env, which `make_env` builds.
        seed: of that env.
        first_episode: for an env of your own, which has no groups.
        noise: a tensor [] that holds this iteration's standard deviation of a school's log funding.
        concentration: a module from "features" to a Dirichlet's "concentration", for a loop that has no
            networks of its own.
        critic: the same, to "state_value".
        networks: the module that holds the parameters of both.

    Raises:
        InputError: if `out` holds a run and neither `resume` nor `overwrite` is set, or the run to resume
            differs.
    """

    def __init__(
        self,
        scenario: ScenarioSource,
        out: str | os.PathLike[str],
        settings: PPOSettings | None = None,
        *,
        device: str | torch.device = "auto",
        resume: bool = False,
        overwrite: bool = False,
        tensorboard: bool = False,
        on_progress: Callable[[float, Record], None] | None = None,
        blocks: Blocks | None = None,
        engine: str | None = None,
    ) -> None:
        if resume and overwrite:
            raise InputError("Use either --resume or --overwrite, not both.")
        settings, earlier = settings or PPOSettings(), Run.latest(out) if resume else None
        problem = scenario if is_task(scenario) else as_scenario(scenario)
        device = training_device(device, problem, settings, blocks, engine)
        model = self.model = model_of(problem, device, blocks=blocks, engine=engine)
        if model.task is None:
            warn_if_part_of_a_task(model.scenario)
        is_old = earlier is not None and earlier.manifest["format_version"] < 4
        settings = earlier.with_its_defaults(settings, model.scenario) if earlier else settings
        self.settings: Any = settings.resolved(model)  # none of which is None any longer
        self._blocks, self._env_action = blocks, "shares"
        self._out, self._resume, self._overwrite = Path(out), resume, overwrite
        self._tensorboard, self._on_progress = tensorboard, on_progress
        self._fit_sizes()
        self.seed = derive_seed(settings.seed, "training", distributed.rank())

        self.weights_seed, self._own_action = derive_seed(settings.seed, "weights"), ""
        self.noise = model.amenity.new_full((), settings.concentration**-0.5)
        features = features_for(model, "school" if is_old else None, memory=bool(self.settings.memory))
        with seeded(self.weights_seed, model.device):
            self.learner = Learner(model, self.settings, features, self.noise)
        self.policy, self.networks = self.learner.policy, self.learner.networks
        self.features, self.describe = self.policy.features, self.learner.describe
        self.concentration, self.critic = self.learner.concentration, self.learner.joint_critic

    def _fit_sizes(self) -> None:
        """Short runs and large regions get fewer rows, in whole groups, so that enough updates remain."""
        model, settings, ranks = self.model, self.settings, distributed.world_size()
        envs = min(settings.num_envs, settings.steps // (FEWEST_ITERATIONS * model.horizon))
        room = 1e9 if envs <= 200 else min(memory.device_bytes(model.device) / 4, 2e10)
        is_sampled = settings.simulator == "sampled"
        each = memory.sampled_bytes(model) if is_sampled else memory.gradient_bytes(model, 1)
        self._groups = max(memory.rows_within(room, each, max(envs // ranks, 1)) // settings.group_size, 1)
        self.num_envs = self._groups * settings.group_size
        self._steps = self.num_envs * ranks * model.horizon
        self._iterations = max(settings.steps // self._steps, 1)
        # A batch that was cut down still gets several updates an epoch.
        minibatches = max(round(settings.num_envs * model.horizon / settings.minibatch_size), 1)
        self.minibatches = min(minibatches, max(self.num_envs * model.horizon // 2, 1))

    def make_env(self, action: str = "shares") -> TransformedEnv:
        """This process's env, on the simulator and with the groups and rewards that the settings ask for.

        Under `settings.school_rewards` a step also gives "school_reward", and a scenario's funding limits are
        lifted. They bind again whenever the policy is validated or scored.

        Args:
            action: "shares" of the budget, or "box" for a policy that gives a task's kind of action.

        Returns:
            The env, under the transforms that shape its rewards.
        """
        model, settings, origin = self.model, self.settings, None
        if settings.school_rewards and model.task is None:
            # At a binding limit, asking for more gains a school nothing, so its tilt would fall for ever.
            model = model.without_limits()
        simulator = task_simulator(model, settings.simulator == "relaxed")
        if settings.simulator == "relaxed" and model.scenario.anchored and model.task is None:
            # Anchoring each new draw of the uncertain keys would take longer than playing it.
            origin = simulator.reset(max(self._groups, _FEWEST_DRAWS), self.seed)
        dynamics = Dynamics(simulator, action, school_rewards=bool(settings.school_rewards))
        self._env_action = action
        first = self.first_episode // settings.group_size
        episodes = Episodes(dynamics, self.num_envs, self.seed, first, origin, settings.group_size)
        env = WholeEpisodes(BatchedEnv(episodes))
        if settings.control_variate and model.task is None:  # a task has its own
            env.append_transform(ControlVariate())
        if settings.school_rewards:  # brought to a size that a critic can fit
            scale = model.num_schools * (100 if model.task is None else 100 / model.task.reward_scale)
            env.append_transform(Scaling(0, scale, in_keys=["school_reward"]))
        return env

    def collector(self, env: EnvBase, policy: Callable[..., Any]) -> Any:
        """What plays `policy` in `env`, with exploration, for one whole episode in each row at a time.

        Args:
            env: what `make_env` gave, or another of our envs, under any transforms.
            policy: a `TensorDictModule` that sets the "action".

        Returns:
            TorchRL's `Collector`. Under the engine "compiled", which is a GPU's default, it is an iterable of
            the same batches [rows, years], each of which is replayed from one CUDA graph. `policy` is then
            bound by the rules of `captured`. Both have `shutdown`.
        """
        return episode_collector(env, policy, self.model.horizon)

    def __enter__(self) -> Self:
        arguments = self._out, self.model.scenario, self.settings
        with contextlib.ExitStack() as stack:
            self._log = stack.enter_context(
                _tensorboard(self._out, self._tensorboard and distributed.is_leader())
            )
            distributed.on_leader(lambda: stack.enter_context(sole_writer(self._out)))
            self.run = distributed.on_leader(
                lambda: (
                    Run.resume(*arguments, self._blocks, self.model.task)
                    if self._resume
                    else Run.create(*arguments, self._overwrite, self._blocks, self.model.task)
                )
            )
            self._checkpoint = distributed.on_leader(self.run.load_checkpoint)
            steps, self._seconds = (self._checkpoint or {}).get("progress", torch.zeros(2)).tolist()
            self._done = self._iterations if self.run.finished else int(steps) // self._steps
            self.first_episode = self._done * self.num_envs
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        with self._stack:
            if isinstance(error, torch.OutOfMemoryError):
                rows = self.num_envs * distributed.world_size()
                raise OutOfMemory.lower(f"--num-envs, which is {rows:,}, and add --resume") from error
            if kind is None and not self.run.finished:
                facts: dict[str, Any] = {"action": self._own_action} if self._own_action else {}
                if self._own_action and self.model.instrument_names:
                    facts["instruments"] = list(self.model.instrument_names)
                if self._own_action:
                    facts |= as_shared(
                        OwnPolicy(self.policy, self.model, self._own_action), self.model, self.settings.memory
                    )
                distributed.on_leader(
                    lambda: self.run.finish(self.policy, processes=distributed.world_size(), **facts)
                )
                self.run = distributed.on_leader(lambda: self.run)
            if self._own_action:
                self.run.network = self.policy

    def iterations(
        self,
        optimiser: torch.optim.Optimizer,
        policy: nn.Module | None = None,
        critic: nn.Module | None = None,
        *,
        action: str | None = None,
    ) -> Iterator[dict[str, Tensor]]:
        """Go through the iterations that are still to do.

        It restores `optimiser` and the networks from a checkpoint, anneals `noise` and each of the
        optimiser's learning rates, seeds each iteration, validates, and saves.

        Args:
            optimiser: the one that your loop steps.
            policy: your own module, in any form that `evaluate` takes. It is what is validated and saved.
            critic: any other module that the optimiser trains, for the checkpoints.
            action: the kind that `policy` gives. By default it is that of `make_env`, or else "shares".

        Yields:
            An empty dict for each iteration. Put the figures to log in it.
        """
        if policy is not None:
            self.policy, self._own_action = policy, require_known(action or self._env_action)  # type: ignore[assignment]
            self.networks = nn.ModuleDict({"policy": policy} | ({} if critic is None else {"critic": critic}))
        self._require_own_parameters(optimiser)
        if policy is not None and self.run.finished:
            self.run.policy(self.model, policy)
        return self._iterate(optimiser)

    def _require_own_parameters(self, optimiser: torch.optim.Optimizer) -> None:
        trained = {id(p) for group in optimiser.param_groups for p in group["params"]}
        others = trained - set(map(id, self.networks.parameters()))
        if others and (self._own_action or not trained & set(map(id, self.policy.parameters()))):
            raise InputError(
                "The optimiser trains networks that this run would not validate or save. "
                "Hand them over with ppo.iterations(optimiser, policy, critic)."
            )

    def _iterate(self, optimiser: torch.optim.Optimizer) -> Iterator[dict[str, Tensor]]:
        rates = [float(group["lr"]) for group in optimiser.param_groups]
        policy = OwnPolicy(self.policy, self.model, self._own_action) if self._own_action else self.policy
        records, saved_at = self._restore(optimiser), -float("inf")
        for group in optimiser.param_groups:
            set_rate(group, float(group["lr"]))
        validation = functools.cache(lambda: validation_for(self.model, self.settings.seed))
        while self._done < self._iterations:
            started, figures = time.perf_counter(), {}  # type: ignore[var-annotated]
            if self.settings.anneal:
                self._anneal(optimiser, rates)
            with seeded(derive_seed(self.seed, self._done), self.model.device):
                yield figures
            self._done, self._seconds = self._done + 1, self._seconds + time.perf_counter() - started
            records.append(
                {"steps": self._done * self._steps, "seconds": self._seconds, **self._checked(figures)}
            )
            if is_due(self._done, self._iterations, _VALIDATIONS):
                records[-1] |= validation().figures(policy)
            if distributed.is_leader():
                if (
                    time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS
                    or self._done == self._iterations
                ):
                    self.run.write_metrics(records)
                    self.run.save_checkpoint(self._state(optimiser))
                    saved_at = time.monotonic()
                self._log(records[-1])
                if self._on_progress:
                    self._on_progress(self._done / self._iterations, records[-1])

    def _anneal(self, optimiser: torch.optim.Optimizer, rates: list[float]) -> None:
        left = 1 - self._done / self._iterations
        for group, rate in zip(optimiser.param_groups, rates, strict=True):
            set_rate(group, rate * left)
        if self.settings.group_size > 1:
            self.noise.fill_(self.settings.concentration**-0.5 * _FIRST_NOISE**left)

    def average_gradients(self) -> None:
        """Over the processes of a `process_group`."""
        distributed.average_([p.grad for p in self.networks.parameters() if p.grad is not None])

    def _checked(self, figures: dict[str, Tensor]) -> Record:
        weights = torch.cat([p.detach().flatten() for p in self.networks.parameters()])
        values = torch.stack(
            [weights.sum(), *(torch.as_tensor(x).detach().to(weights).mean() for x in figures.values())]
        )
        distributed.average_([values])
        if not values.isfinite().all():
            raise NumericalError(f"PPO gave NaN in iteration {self._done}. Try a lower learning rate.")
        return dict(zip(figures, values[1:].tolist(), strict=True))

    def _state(self, optimiser: torch.optim.Optimizer) -> dict[str, Tensor]:
        moments = optimiser.state_dict()["state"]
        return {
            **{f"weights.{name}": value for name, value in self.networks.state_dict().items()},
            **{f"adam.{index}.{name}": value for index in moments for name, value in moments[index].items()},
            "progress": torch.tensor([self._done * self._steps, self._seconds], dtype=torch.float64),
        }

    def _restore(self, optimiser: torch.optim.Optimizer) -> list[Record]:
        """Load the checkpoint, if there is one, and return the log up to there."""
        if self._checkpoint is None:
            return []
        weights, moments = {}, {}  # type: ignore[var-annotated]
        try:
            for key, value in self._checkpoint.items():
                kind, _, name = key.partition(".")
                if kind == "weights":
                    weights[name] = value
                elif kind == "adam":
                    moments.setdefault(int(name.split(".")[0]), {})[name.split(".")[1]] = value
            self.networks.load_state_dict(weights)
            optimiser.load_state_dict({**optimiser.state_dict(), "state": moments})
        except (RuntimeError, KeyError, ValueError, IndexError):
            raise InputError(
                f"{self.run.folder / CHECKPOINT} is damaged: its tensors do not fit the learner."
            ) from None
        return [
            x for x in distributed.on_leader(self.run.read_metrics) if x["steps"] <= self._done * self._steps
        ]


@contextlib.contextmanager
def _tensorboard(folder: Path, wanted: bool) -> Iterator[Callable[[Record], None]]:
    if not wanted:
        yield lambda record: None
        return
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise InputError("Logging to TensorBoard needs the package: pip install tensorboard.") from None
    with contextlib.ExitStack() as stack:
        # Opened on the first record, by when the run has claimed its folder.
        writer = functools.cache(lambda: stack.enter_context(SummaryWriter(str(folder / "tensorboard"))))

        def log(record: Record) -> None:
            for name, value in record.items():
                writer().add_scalar(name, value, int(record["steps"]))

        yield log
