"""`torchedu evaluate` and `torchedu score`."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from torchedu.cli import options
from torchedu.cli.console import say, show
from torchedu.errors import InputError
from torchedu.policies.rules import RULES
from torchedu.reports.tables import results_table
from torchedu.scenario.household_types import describe_types
from torchedu.studies.evaluation import Evaluation, evaluate
from torchedu.studies.scoring import score
from torchedu.support import distributed


def run_score(arguments: Namespace) -> None:
    result = score(arguments.task, arguments.policy, device=arguments.device, split=arguments.split)
    if arguments.json:
        return say(json.dumps({name: value for name, value in result._asdict().items() if value is not None}))
    say(
        f"Normalised score {result.normalised:z.3f}, with a standard error of {result.stderr:.3f}. "
        f"The gain in discounted welfare is {result.gain:+z.4f}."
    )
    if result.cost is not None:
        verdict = "within" if result.within_limit else "over"
        say(f"The cost is {result.cost:.4f}, which is {verdict} the limit of {result.cost_limit:g}.")


def run_evaluate(arguments: Namespace) -> None:
    report = arguments.report or (arguments.export and arguments.export / "report.html")
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--report needs a file name that ends in .html (got '{report}').")
    scenario = options.task_or_scenario(arguments)
    options.warn_if_budget_is_idle(arguments)
    evaluation = evaluate(
        scenario,
        arguments.policy,
        arguments.episodes,
        arguments.seed,
        device=arguments.device,
        keep_series=bool(report),
    )
    if arguments.json:
        say(json.dumps({"policies": evaluation.summary()}, indent=2, allow_nan=False))
    else:
        show(results_table(evaluation))
        say(
            f"\nMeans of {evaluation.episodes} paired episodes, with 95% intervals.\n"
            f"Household types are {describe_types(evaluation.scenario)}."
        )
    if report and distributed.is_leader():
        _write_report(arguments, evaluation, report)
        print(f"Report: {report}", file=sys.stderr if arguments.json else sys.stdout)


def _write_report(arguments: Namespace, evaluation: Evaluation, path: Path) -> None:
    """In an anchored region, the board's report on the first policy that is not a rule."""
    from torchedu.reports.board import write_board_report  # these load matplotlib
    from torchedu.reports.report import write_report

    subject = next((policy for policy in arguments.policy if policy not in (*RULES, "today")), None)
    for_a_board = evaluation.scenario.anchored and subject is not None and evaluation.task is None
    if arguments.export or not for_a_board:
        write_report(evaluation, path, arguments.export)
    if for_a_board and subject:
        workbook = arguments.export and arguments.export / "budget.xlsx"
        write_board_report(
            evaluation.scenario,
            subject,
            path,
            evaluation=evaluation,
            workbook=workbook,
            device=arguments.device,
        )
