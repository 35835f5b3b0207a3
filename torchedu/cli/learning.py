"""`torchedu train` and `torchedu plan`."""

import contextlib
import dataclasses
from argparse import Namespace

from torchedu.cli import options
from torchedu.cli.console import progress_bar, say, say_command
from torchedu.cli.reporting import write_reports
from torchedu.errors import InputError
from torchedu.formulas.formula import Formula
from torchedu.policies.settings import PlanSettings, PPOSettings
from torchedu.policies.storage.folders import BUDGET, FISCAL_NOTE, FORMULA, NEAREST, REPORT, WORKBOOK
from torchedu.policies.storage.runs import Run
from torchedu.policies.training import planning, train
from torchedu.reports.phrases import share_kept
from torchedu.reports.report import write_learning_curve
from torchedu.reports.tables import Money
from torchedu.support import distributed


def run_train(arguments: Namespace) -> None:
    scenario = options.task_or_scenario(arguments)
    defaults = PPOSettings.paper_recipe() if arguments.paper_recipe else PPOSettings()
    names = (
        "steps",
        "seed",
        "num_envs",
        "group_size",
        "learning_rate",
        "simulator",
        "school_rewards",
        "memory",
    )
    settings = dataclasses.replace(defaults, **options.given(arguments, *names))
    flags = options.given(arguments, "device", "engine", "resume", "overwrite", "tensorboard")
    with progress_bar("Training") as update:
        run = train(scenario, arguments.out, settings, on_progress=update, **flags)
    _conclude(run)


def _conclude(run: Run) -> None:
    if distributed.is_leader():
        write_learning_curve(run)
    for last in run.read_metrics()[-1:]:
        say(f"{last['steps']:,.0f} steps in {last['seconds']:.1f} s.")
        kept = last | run.manifest  # a plan keeps its best policy, and not its last
        if "validation_gain" in kept:
            say(f"Gain on validation episodes: {kept['validation_gain']:+.4f}.")
        if "validation_score" in kept:
            say(f"Score on the validation split: {kept['validation_score']:z.3f}.")
    say(f"Saved the policy in {run.folder}")
    if run.task is not None:
        say("Next:")
        say_command("score", "--task", run.task, "--policy", run.folder)


def run_plan(arguments: Namespace) -> None:
    scenario = options.task_or_scenario(arguments)
    given = options.given(arguments, "mode", "seed", "iterations", "learning_rate", "formula", "poor_gain")
    given |= options.given(arguments, "spread", "least_rise", "most_rise", "most_cut", "phase_in", "against")
    settings = PlanSettings(
        **given,
        episodes=arguments.num_envs,
        memory=arguments.memory,
        bounds=dict(map(_bound, arguments.bound)) or None,
    )
    flags = options.given(arguments, "device", "overwrite", "engine")
    with contextlib.ExitStack() as stack:
        with progress_bar("Planning") as update:
            run = stack.enter_context(
                planning(scenario, arguments.out, settings, on_progress=update, **flags)
            )
        if isinstance(scenario, str):  # a task has a score, and no budget table
            stack.close()
            return _conclude(run)
        scenario = run.scenario() if settings.poor_gain or settings.phase_in else scenario
        write_learning_curve(run)
        arguments.device = "cpu" if arguments.device == "auto" else arguments.device  # a report is small
        name = "This plan" if scenario.anchored else "plan"
        findings = write_reports(scenario, {name: run.folder}, run.folder, arguments, arguments.against)
    folder = run.folder

    findings.say()
    if findings.evaluation and not scenario.anchored and not scenario.draws_parameters:
        sampled = findings.evaluation.metrics["plan"]["return"].mean()
        say(
            f"\nSampled return {sampled:.4f} over {findings.evaluation.episodes} episodes; "
            f"relaxed return {run.manifest['relaxed_return']:.4f}."
        )
        say("Only the sampled one counts: the relaxed model has no noise and no rationing.")
    if not scenario.anchored and "free_gain" in run.manifest:
        say(share_kept(run.manifest))
    if "formula" in run.manifest:
        formula = Formula.load(folder / FORMULA)
        units = {term: formula.parsed.unit(name) for term, name in formula.parameter_names().items()}
        show = Money.of(scenario).in_unit
        say("\n" + ", ".join(f"{term} = {show(x, units[term])}" for term, x in formula.terms().items()))
        for name in run.manifest["at_bounds"]:
            say(f"The best '{name}' is at its bound; --bound {name}=LOW:HIGH moves that.")
        say(f"\nFormula: {folder / FORMULA}")
        if (folder / NEAREST).exists():
            say(f"The formula nearest to today's funding: {folder / NEAREST}")
    workbook = f", {WORKBOOK} and {FISCAL_NOTE}" if scenario.anchored else ""
    say(f"Budget by school: {folder / BUDGET}{workbook}\nReport: {folder / REPORT}")


def _bound(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    try:
        low, high = map(float, ends.replace(",", ":").split(":"))
    except ValueError:
        name = ""
    if not name:
        raise InputError(f"--bound needs NAME=LOW:HIGH, such as need=0:1 (got '{text}').")
    return name.strip(), (low, high)
