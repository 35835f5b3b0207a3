"""Runs PPO or the planner to the end, and keeps its run folder up to date on the way."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import torch

from torchedu.economics.blocks import Blocks
from torchedu.errors import InputError
from torchedu.policies.formula import FormulaPolicy
from torchedu.policies.loading import load_policy
from torchedu.policies.networks import Schedule
from torchedu.policies.planning.formula_planner import FormulaPlanner
from torchedu.policies.planning.planner import Planner, Record
from torchedu.policies.rules import can_fit_today
from torchedu.policies.settings import PlanSettings, PPOSettings
from torchedu.policies.storage.folders import ALLOCATIONS, NEAREST, PUPIL_WEIGHTS, sole_writer
from torchedu.policies.storage.runs import Run
from torchedu.scenario.loading import ScenarioSource, as_scenario, phased_in
from torchedu.simulation.model import Model, model_of
from torchedu.simulation.placement import LONG_PLAN, device_for
from torchedu.simulation.simulators import RelaxedSimulator, simulate
from torchedu.support import distributed
from torchedu.support.devices import OutOfMemory
from torchedu.support.files import write_csv
from torchedu.tasks.definitions import get_task, is_task, warn_if_part_of_a_task

# Called after each iteration with the share of the work that is done, and that iteration's record.
OnProgress = Callable[[float, Record], None]


def train(
    scenario: ScenarioSource,
    out: str | os.PathLike[str],
    settings: PPOSettings | None = None,
    *,
    device: str | torch.device = "auto",
    resume: bool = False,
    overwrite: bool = False,
    tensorboard: bool = False,
    on_progress: OnProgress | None = None,
    blocks: Blocks | None = None,
    engine: str | None = None,
) -> Run:
    """Train PPO into the folder `out`. Inside a `process_group`, training is data-parallel.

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

    Returns:
        The finished run, which `evaluate`, `score` and `load_policy` take.

    Raises:
        InputError: if `out` holds a run and neither `resume` nor `overwrite` is set, or the run to resume
            differs.
        NumericalError: if the loss or a gradient is not finite.

    Examples:
        >>> short = torchedu.load_scenario("paper", {"simulation.horizon": 8, "simulation.burn_in": 2})
        >>> torchedu.train(short, "runs/ppo", torchedu.PPOSettings(steps=16)).finished
        True
    """
    from torchedu.policies.ppo.loop import learn  # TorchRL is slow to import, and only this needs it
    from torchedu.policies.ppo.run import PPORun

    flags = {"resume": resume, "overwrite": overwrite, "tensorboard": tensorboard}
    with PPORun(
        scenario, out, settings, device=device, on_progress=on_progress, blocks=blocks, engine=engine, **flags
    ) as ppo:
        if not ppo.run.finished:
            learn(ppo)
    return ppo.run


def plan(
    scenario: ScenarioSource,
    out: str | os.PathLike[str],
    settings: PlanSettings | None = None,
    *,
    device: str | torch.device = "auto",
    overwrite: bool = False,
    on_progress: OnProgress | None = None,
    blocks: Blocks | None = None,
    engine: str | None = None,
) -> Run:
    """Optimise a policy by gradients through the relaxed simulator, into the folder `out`.

    Args:
        scenario: a `Scenario`, a preset, a path or a task's name.
        out: the run folder, which is made if it does not exist.
        settings: what to plan, and how. None is `PlanSettings()`.
        device: "cpu", "cuda", "cuda:N", or "auto" for the one that is faster for this job.
        overwrite: whether to replace a run in `out`. The old one stays whole until the new one has finished.
        on_progress: called after each iteration with the share that is done and the iteration's record.
        blocks: your own economics. None is the model's.
        engine: what moves sampled households; see `Model.build`. None leaves the choice to it.

    Returns:
        The finished run. A planned formula is also in its folder, as `formula.toml`.

    Raises:
        InputError: if `out` holds a run and `overwrite` is not set, or the settings do not fit the scenario.
        NumericalError: if a gradient is not finite.

    Warns:
        ConvergenceWarning: if the plan diverged.

    Examples:
        >>> short = torchedu.load_scenario("paper", {"simulation.horizon": 8, "simulation.burn_in": 2})
        >>> torchedu.plan(short, "runs/plan", torchedu.PlanSettings(mode="schedule", iterations=2)).finished
        True
    """
    with planning(scenario, out, settings, device, overwrite, on_progress, blocks, engine) as run:
        return run


@contextlib.contextmanager
def planning(
    scenario: ScenarioSource,
    out: str | os.PathLike[str],
    settings: PlanSettings | None,
    device: str | torch.device = "auto",
    overwrite: bool = False,
    on_progress: OnProgress | None = None,
    blocks: Blocks | None = None,
    engine: str | None = None,
) -> Iterator[Run]:
    """`plan`, as a context in which to add files to the finished run before it replaces an earlier one."""
    if distributed.world_size() > 1:
        raise InputError("The planner runs in one process; start it without torchrun.")
    task = get_task(scenario) if is_task(scenario) else None
    given = as_scenario(scenario) if task is None else task.scenario
    settings = (settings or PlanSettings()).resolved(given.anchored and task is None, task is not None)
    if task is not None and settings.mode == "formula":
        raise InputError("A task's plan is a policy, and no formula. Use the mode 'feedback' or 'schedule'.")
    if settings.poor_gain is None:  # a goal is phased in once its budget has been found
        given = phased_in(given, settings.phase_in)
    # A formula's optimiser compares returns that differ in their sixth digit.
    dtype = torch.float64 if settings.mode == "formula" else torch.float32
    problem, is_long = given if task is None else task.name, (settings.iterations or 0) >= LONG_PLAN
    relaxed = settings.mode == "formula" or (settings.mode == "schedule" and given.anchored)
    device = device_for(device, problem, is_long and settings.mode != "formula", relaxed, blocks, engine)
    settings = dataclasses.replace(settings, episodes=settings.episodes_on(device))
    model = model_of(problem, device, dtype, blocks=blocks, engine=engine)
    if task is None:
        warn_if_part_of_a_task(given)
    planner, scenario = _planner(model, settings), given
    with sole_writer(out):
        run, records = Run.create(out, scenario, settings, overwrite, blocks, task), []

        def log(record: Record) -> None:
            records.append(record)
            run.write_metrics(records)
            if on_progress:
                on_progress(min(len(records) / planner.iterations, 1), record)

        try:
            policy, model, facts = planner.optimise(log)
        except torch.OutOfMemoryError as error:
            size = f"--num-envs (in Python, PlanSettings.episodes), which is {settings.episodes}"
            raise OutOfMemory.lower(f"{size}, and add --overwrite") from error
        if model.scenario is not scenario:  # a goal has set its budget
            run.replace_scenario(model.scenario)
        if isinstance(policy, Schedule) and task is None:
            _export_schedule(run.folder, model.central(), policy)
        if isinstance(policy, FormulaPolicy) and can_fit_today(scenario):
            nearest, explained = policy.formula.nearest_to_today(policy.columns)
            comment = (
                f"The formula nearest to today's funding. It accounts for {explained:.0%} of its variance."
            )
            nearest.save(run.folder / NEAREST, comment)
        run.save_policy(policy, facts)
        yield run
        run.leave_draft()


def _planner(model: Model, settings: PlanSettings) -> Planner | FormulaPlanner:
    if settings.poor_gain is not None and not (settings.mode == "formula" and model.scenario.anchored):
        raise InputError("A goal for poor pupils' scores needs an anchored region, and a formula.")
    if settings.most_cut is not None and not (
        model.scenario.anchored and any(model.scenario.current_funding)
    ):
        raise InputError("--most-cut needs an anchored region whose table gives today's spending or aid.")
    if settings.against is not None:
        if not model.scenario.anchored or model.task:
            raise InputError("--against is for the report on an anchored region.")
        load_policy(settings.against, model)  # so that a mistake does not wait for the report
    return FormulaPlanner(model, settings) if settings.mode == "formula" else Planner(model, settings)


@torch.no_grad()
def _export_schedule(folder: Path, model: Model, schedule: Schedule) -> None:
    """The weights that are the schedule, and the shares that they give at expected enrollment."""
    shares = torch.cat([year.schools.allocation for year in simulate(RelaxedSimulator(model), schedule)])
    weights = schedule.log_weights.softmax(1) * model.num_schools
    for name, values in {ALLOCATIONS: shares, PUPIL_WEIGHTS: weights}.items():
        rows = ([year, *row] for year, row in enumerate(values.tolist()))
        write_csv(folder / name, [["year", *model.scenario.region.school_names], *rows])
