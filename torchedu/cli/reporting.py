"""`torchedu report`, whose files `plan` writes too."""

import textwrap
import warnings
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import torch

from torchedu.cli import options
from torchedu.cli.console import progress_bar, say, show
from torchedu.errors import DataWarning, FundingRuleError, InputError
from torchedu.formulas.transitions import MOST_CUT, eased
from torchedu.policies.loading import PolicySource, formula_in, load_policy
from torchedu.policies.planning.conditions import require_cuts_within, require_possible
from torchedu.policies.rules import baseline_of, todays_policy
from torchedu.policies.storage.folders import BUDGET, FISCAL_NOTE, REPORT, WORKBOOK, is_run
from torchedu.policies.storage.runs import Run
from torchedu.policies.training import plan
from torchedu.reports.board import write_report_on
from torchedu.reports.fiscal_note import note_rows
from torchedu.reports.report import cautions, write_report
from torchedu.reports.tables import TextTable, budget_records, results_table
from torchedu.scenario.schema import LIMITS, Scenario
from torchedu.simulation.model import Model
from torchedu.simulation.placement import device_for_small_job
from torchedu.simulation.simulators import for_one_job
from torchedu.studies.evaluation import Evaluation, affordable_episodes, evaluate
from torchedu.support.files import write_records
from torchedu.tasks.definitions import EPISODES, get_task


class Findings(NamedTuple):
    """What the terminal shows of a report."""

    paragraphs: list[str]
    tables: list[TextTable]
    evaluation: Evaluation | None

    def say(self) -> None:
        say()
        for paragraph in self.paragraphs:
            say(textwrap.fill(paragraph, 110, subsequent_indent="  "))
        for table in self.tables:
            say()
            show(table)


def run_report(arguments: Namespace) -> None:
    runs = [Run.open(source) for source in arguments.policy if is_run(source)]
    if runs and arguments.scenario == "paper" and not runs[0].scenario().anchored:
        arguments.task = arguments.task or runs[0].task
    if arguments.task is not None:
        return _report_on_task(arguments)
    if runs and arguments.scenario == "paper":  # --scenario was not given, as `paper` is not anchored
        arguments.scenario = runs[0].scenario()
    scenario, folder = options.scenario(arguments), arguments.out
    if not scenario.anchored:
        raise InputError(
            "A report needs an anchored region: run `torchedu calibrate` first. For any other scenario, use "
            "`torchedu evaluate --report FILE.html`."
        )
    _refuse_to_replace(arguments)
    policies = dict(zip(_short_names(arguments.policy), arguments.policy, strict=True))
    options.warn_if_budget_is_idle(arguments)
    learned = [run for run in runs if run.manifest["method"] != "formula"]
    for run in learned:
        _warn_if_made_for_other_terms(run, scenario)
    beside = _planned_formula(scenario, arguments) if len(learned) == len(policies) else {}
    write_reports(
        scenario, _eased(scenario, policies, arguments), folder, arguments, arguments.against, beside
    ).say()
    say(f"\nWorkbook: {folder / WORKBOOK}\nEvery year: {folder / BUDGET} and {FISCAL_NOTE}")
    say(f"Report: {folder / REPORT}")


def _eased(
    scenario: Scenario, policies: Mapping[str, PolicySource], arguments: Namespace
) -> Mapping[str, PolicySource]:
    """Formulas get the limit on cuts and the phase-in. Any other policy must keep that limit by itself."""
    most_cut, years = arguments.most_cut, arguments.phase_in
    if most_cut is None and years is None:
        return policies
    if most_cut is not None and not (0 <= most_cut <= 1 and any(scenario.current_funding)):
        raise InputError(
            "--most-cut needs a share up to 100%, and a table that gives today's spending or aid."
        )
    require_possible(scenario, {} if most_cut is None else {MOST_CUT: most_cut})
    changed = dict(policies)
    for name, source in policies.items():
        formula = formula_in(source)
        if formula is not None and (own := eased(formula, most_cut, years)) != formula:
            changed[name] = own
    if most_cut is not None:
        model = for_one_job(Model.build(scenario, dtype=torch.float64)).coarsened()
        for name, source in changed.items():
            require_cuts_within(model, load_policy(source, model), most_cut, f"'{name}'")
    return changed


def _report_on_task(arguments: Namespace) -> None:
    task, folder = options.task_or_scenario(arguments), arguments.out
    if arguments.against or arguments.phase_in or arguments.by or arguments.most_cut is not None:
        raise InputError("A task's report sets policies side by side, with no --against, --by or conditions.")
    _refuse_to_replace(arguments)
    policies = dict(zip(_short_names(arguments.policy), arguments.policy, strict=True))
    policies.setdefault(rule := baseline_of(get_task(task).scenario), rule)
    episodes = arguments.episodes or EPISODES["validation"]
    evaluation = evaluate(task, policies, episodes, arguments.seed, device=arguments.device, keep_series=True)
    write_report(evaluation, folder / REPORT)
    show(results_table(evaluation))
    say(f"\nReport: {folder / REPORT}")


def _refuse_to_replace(arguments: Namespace) -> None:
    for path in (arguments.out / name for name in (REPORT, WORKBOOK, BUDGET, FISCAL_NOTE)):
        if path.exists() and not arguments.overwrite:
            raise InputError(f"{path} already exists. Use --overwrite to replace it, or another --out.")


def _warn_if_made_for_other_terms(run: Run, scenario: Scenario) -> None:
    own, now = (each.government.model_dump() for each in (run.scenario(), scenario))
    for key in ("budget", *LIMITS):
        if own[key] != now[key]:
            message = (
                f"The policy in {run.folder} was made with government.{key} = {own[key]!s:.40}, and this "
                f"report has {now[key]!s:.40}. Without --scenario, a report takes the run's own."
            )
            warnings.warn(message, DataWarning, stacklevel=2)


def _planned_formula(scenario: Scenario, arguments: Namespace) -> dict[str, PolicySource]:
    """A learned policy is no law, so it is set beside the best formula for the same budget and limits."""
    folder = arguments.out / "planned-formula"
    try:
        with progress_bar("Planning a formula") as update:
            plan(scenario, folder, device=arguments.device, overwrite=True, on_progress=update)
    except FundingRuleError as error:
        warnings.warn(f"No formula is set beside this policy. {error}", DataWarning, stacklevel=2)
        return {}
    return {"the planned formula": folder}


def write_reports(
    scenario: Scenario,
    policies: Mapping[str, PolicySource],
    folder: Path,
    arguments: Namespace,
    against: str | None = None,
    beside: Mapping[str, PolicySource] | None = None,
) -> Findings:
    """The policies `beside` are in the page and the workbook alone.

    An anchored region is sampled only if --episodes asks. Otherwise budget.csv has its expected path.
    """
    with progress_bar("Reporting") as update:
        evaluation = None
        if arguments.episodes or not scenario.anchored:
            evaluation = _sampled(scenario, policies, arguments, against)
            update(0.4)
        paths = {} if evaluation is None else evaluation.series
        if evaluation is not None and not scenario.anchored:
            write_report(evaluation, folder / REPORT)
            findings = Findings(cautions(scenario), [results_table(evaluation)], evaluation)
        else:
            written = write_report_on(
                Model.build(scenario, device_for_small_job(arguments.device), torch.float64),
                {**policies, **(beside or {})},
                folder / REPORT,
                evaluation,
                folder / WORKBOOK,
                against,
                getattr(arguments, "by", None),
            )
            findings = Findings(written.summary.paragraphs(), written.tables, evaluation)
            effects = {option.name: option.effects for option in written.options if option.name in policies}
            write_records(folder / FISCAL_NOTE, note_rows(scenario, effects))
            paths = paths or {option.name: option.effects.series() for option in written.options}
        records = [
            record | ({"policy": name} if len(policies) > 1 else {})
            for name in policies
            for record in budget_records(scenario, paths[name])
        ]
        write_records(folder / BUDGET, records)
    return findings


def _sampled(
    scenario: Scenario, policies: Mapping[str, PolicySource], arguments: Namespace, against: str | None
) -> Evaluation:
    baselines = baseline_of(scenario), against or todays_policy(scenario)
    return evaluate(
        scenario,
        dict(policies) | {rule: rule for rule in baselines if rule not in policies},
        arguments.episodes or affordable_episodes(scenario),
        arguments.seed if arguments.command == "report" else 0,
        device=arguments.device,
        dtype=torch.float64 if scenario.anchored else torch.float32,  # real money is paid to the dollar
        keep_series=True,
    )


def _short_names(sources: list[str]) -> list[str]:
    """A report is mailed to others, so a file goes by its own name and not by the folders above it."""
    for kept in range(1, 100):
        names = ["/".join(Path(source).parts[-kept:]).removesuffix(".toml") or source for source in sources]
        if len(set(names)) == len(names):
            return names
    raise InputError("--policy names the same policy twice.")
