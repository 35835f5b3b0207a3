"""The `torchedu` command: its arguments, and how it ends. The work is imported only once it is asked for."""

import argparse
import contextlib
import importlib
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import torchedu
from torchedu.tasks import task_names

_STUDIES = ("comparison", "ablation", "sensitivity", "scale", "checks")


def main(argv: Sequence[str] | None = None) -> None:
    try:
        arguments = _parser().parse_args(_with_cuts_joined(sys.argv[1:] if argv is None else argv))
        _choose_threads()
        from torchedu.cli.console import as_a_command
        from torchedu.support.distributed import process_group

        module = importlib.import_module(f"torchedu.cli.{arguments.module}")
    except (KeyboardInterrupt, ImportError, RuntimeError) as error:
        if not _was_interrupted(error):
            raise
        print("Interrupted.", file=sys.stderr)
        raise SystemExit(130) from None
    asked = getattr(arguments, "device", "cpu")
    is_left_to_the_job = asked == "auto" and int(os.environ.get("WORLD_SIZE", 1)) == 1
    with as_a_command(), process_group("cpu" if is_left_to_the_job else asked) as device:
        arguments.device = asked if is_left_to_the_job else device
        getattr(module, f"run_{arguments.command}")(arguments)


def _with_cuts_joined(arguments: Sequence[str]) -> list[str]:
    """argparse would take the -50M of `--budget -50M` for another flag."""
    joined: list[str] = []
    for argument in arguments:
        is_cut = joined[-1:] == ["--budget"] and re.match(r"-[$€£]?[\d.]", argument)
        joined.append(f"{joined.pop()}={argument}" if is_cut else argument)
    return joined


def _choose_threads() -> None:
    """Use one thread unless told otherwise: more gain little here, and lose much on a busy machine.

    PyTorch reads the variable as it loads. If it has loaded, the process is someone else's and is left alone.
    """
    if "torch" not in sys.modules and "MKL_NUM_THREADS" not in os.environ:
        os.environ.setdefault("OMP_NUM_THREADS", "1")


def _was_interrupted(error: BaseException | None) -> bool:
    """An interrupt in the middle of an import can come out as another error."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _was_interrupted(error.__context__))


def _count(text: str) -> int:
    try:
        if 1 <= (value := float(text)) <= 1e12 and value == int(value):
            return int(value)
    except (ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(f"should be a whole number from 1 to 1e12 (got '{text}')")


def _share(text: str) -> float:
    with contextlib.suppress(ValueError):
        if text.strip().endswith("%"):
            return float(text.strip()[:-1]) / 100
        if float(text) <= 2:  # more is surely a percentage without its sign
            return float(text)
    raise argparse.ArgumentTypeError(f"should be a share, such as 20% or 0.2 (got '{text}')")


def _amount(text: str) -> float:
    if not re.fullmatch(r"[$€£]?(\d{1,3}(,\d{3})+|\d+)(\.\d+)?", text.strip()):
        raise argparse.ArgumentTypeError(f"should be an amount, such as 100 (got '{text}')")
    return float(re.sub(r"[^\d.]", "", text))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="torchedu", description="Split a school budget when families move and house prices respond."
    )
    parser.add_argument("--version", action="version", version=f"torchedu {torchedu.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def add(
        name: str, module: str, summary: str, out: str | None = None, scenario: str | None = "paper"
    ) -> argparse.ArgumentParser:
        # Abbreviated flags would stop working whenever a later flag shared their prefix.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(module=module)
        if scenario:
            command.add_argument(
                "--scenario", default=scenario, help=f"paper, contested or a TOML file (default: {scenario})"
            )
        if out:
            command.add_argument("--out", type=Path, required=True, help=out)
        command.add_argument(
            "--set", action="append", default=[], metavar="K=V", help="change a scenario key; repeatable"
        )
        command.add_argument(
            "--device", default="auto", help="cpu, cuda or cuda:N (default: auto, the faster for the job)"
        )
        command.add_argument("--seed", type=int, default=0, help="default: 0")
        return command

    def add_budget(command: argparse.ArgumentParser) -> None:
        command.add_argument(
            "--budget",
            metavar="N",
            help="a total such as 2.5B, or a change from today's such as +300M or +5%%",
        )

    def add_task(command: argparse.ArgumentParser) -> None:
        tasks = ", ".join(task_names())
        command.add_argument("--task", metavar="T", help=f"in place of a scenario, one of {tasks}")
        add_budget(command)

    def add_problem(command: argparse.ArgumentParser) -> None:
        add_task(command)
        command.add_argument(
            "--engine", metavar="E", help="auto (the default), tensor, fused, triton or compiled"
        )
        command.add_argument(
            "--memory",
            action=argparse.BooleanOptionalAction,
            help="let the network remember each school's past (default: on a task)",
        )

    def add_comparing(command: argparse.ArgumentParser) -> None:
        command.add_argument(
            "--against", metavar="Q", help="the policy to compare with (default: today's funding)"
        )
        command.add_argument(
            "--phase-in", type=_count, metavar="Y", help="each place's change arrives in Y equal steps"
        )
        command.add_argument(
            "--most-cut", type=_share, metavar="P", help="no place ever gets less than today by more than P"
        )

    def add_by(command: argparse.ArgumentParser) -> None:
        command.add_argument("--by", metavar="COLUMN", help="give totals for each group, such as a county")

    def add_column(command: argparse.ArgumentParser) -> None:
        command.add_argument(
            "--column",
            action="append",
            default=[],
            metavar="ROLE=HEADER",
            help="settle which column is which; repeatable",
        )
        command.add_argument(
            "--where", action="append", metavar="COLUMN=VALUE", help="keep the rows that match; repeatable"
        )
        command.add_argument(
            "--exclude", action="append", default=[], metavar="NAME", help="leave out a place; repeatable"
        )

    def add_effort(command: argparse.ArgumentParser) -> None:
        command.add_argument("--episodes", type=_count, help="to score each trial on (default: 100)")
        command.add_argument("--steps", type=_count, help="of each PPO run (default: 200000)")
        command.add_argument("--iterations", type=_count, help="of each planner run (default: as for plan)")

    summary = "Compute a formula on a table, with no scenario or model."
    pay = commands.add_parser("pay", help=summary, description=summary, allow_abbrev=False)
    pay.set_defaults(module="pay")
    pay.add_argument("--table", type=Path, required=True, metavar="T", help="any table that init can read")
    pay.add_argument("--formula", required=True, metavar="F", help="a formula's file or name")
    pay.add_argument("--against", metavar="F2", help="a formula to compare with (default: today's payments)")
    pay.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="K=V",
        help="change a parameter, the year of a phase-in, or a files.* key; repeatable",
    )
    pay.add_argument(
        "--out", type=Path, metavar="X.csv", help="a .csv or .xlsx file (default: print the steps)"
    )
    add_budget(pay)
    add_by(pay)
    pay.add_argument("--year", type=int, help="in a table of several years (default: the last)")
    add_column(pay)

    report = add(
        "report", "reporting", "Write a report with sliders, and a live workbook.", out="the folder for them"
    )
    report.add_argument(
        "--policy",
        nargs="+",
        action="extend",
        required=True,
        metavar="P",
        help="the options: formulas, rules or run folders",
    )
    add_comparing(report)
    report.add_argument(
        "--episodes", type=_count, help="sample so many, for budget.csv and a research section"
    )
    report.add_argument("--overwrite", action="store_true", help="replace an earlier report in OUT")
    add_task(report)
    add_by(report)

    train = add("train", "learning", "Train a policy by PPO.", out="the run folder")
    add_problem(train)
    train.add_argument("--steps", type=_count, help="simulated years (default: 400000 on the paper's region)")
    train.add_argument(
        "--num-envs", type=_count, help="regions simulated together (default: 64 on the paper's region)"
    )
    train.add_argument("--group-size", type=_count, help="regions that play each episode (default: 4)")
    train.add_argument(
        "--simulator", choices=["sampled", "relaxed"], help="default: relaxed if anchored, else sampled"
    )
    train.add_argument(
        "--school-rewards",
        action=argparse.BooleanOptionalAction,
        help="give each school its own reward (default: in a real region)",
    )
    train.add_argument("--learning-rate", type=float, help="default: 0.01")
    train.add_argument(
        "--paper-recipe", action="store_true", help="the paper's observation, network and settings"
    )
    train.add_argument("--tensorboard", action="store_true", help="log to OUT/tensorboard as well")
    train.add_argument("--resume", action="store_true", help="continue the interrupted run in OUT")
    train.add_argument("--overwrite", action="store_true", help="replace the run in OUT")

    plan = add(
        "plan", "learning", "Plan by gradients, and write a budget table and a report.", out="the run folder"
    )
    plan.add_argument(
        "--mode",
        choices=["formula", "feedback", "schedule"],
        help="default: formula if anchored, else feedback",
    )
    plan.add_argument("--formula", metavar="F", help="a formula's file or name to start from")
    plan.add_argument(
        "--bound",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="the range of a formula's parameter or weight; repeatable",
    )
    add_problem(plan)
    for flag, kind, letter, meaning in (
        ("--spread", _share, "S", "the share of new aid that is split by poor pupils (default: 0.5)"),
        ("--least-rise", _amount, "N", "every place gets at least N more for a pupil"),
        ("--most-rise", _share, "P", "no place's aid rises by more than P, such as 20%%"),
    ):
        plan.add_argument(flag, type=kind, metavar=letter, help=meaning)
    add_comparing(plan)
    plan.add_argument(
        "--poor-gain",
        type=float,
        metavar="POINTS",
        help="find the budget that raises poor pupils' scores by so much",
    )
    plan.add_argument(
        "--iterations", type=_count, help="default: 30 for formula, 120 for feedback, 60 otherwise"
    )
    plan.add_argument(
        "--num-envs", type=_count, help="episodes in each gradient (default: 16, or 256 on a GPU)"
    )
    plan.add_argument("--learning-rate", type=float, help="the step in log funding (default: 0.2)")
    plan.add_argument(
        "--episodes", type=_count, help="to score the plan on (default: 100, but none if anchored)"
    )
    plan.add_argument("--overwrite", action="store_true", help="replace the run in OUT")

    compare = add(
        "compare", "experiments", "Compare PPO with the gradient planner.", out="the folder for the results"
    )
    add_task(compare)
    compare.add_argument("--seeds", type=_count, default=3, help="runs of each learner (default: 3)")
    compare.add_argument("--effort", type=float, default=1.0, help="multiplies each one's work (default: 1)")

    evaluate = add("evaluate", "scoring", "Score policies on the same episodes.")
    rules = (
        "equal, enrollment, compensatory, lookahead or status-quo; today, foundation, adequacy-gap, "
        "california, connecticut, england or a formula's file; or a run folder"
    )
    evaluate.add_argument("--policy", nargs="+", action="extend", required=True, metavar="P", help=rules)
    evaluate.add_argument("--episodes", type=_count, default=100, help="default: 100")
    add_task(evaluate)
    evaluate.add_argument("--json", action="store_true", help="print only JSON")
    evaluate.add_argument("--report", type=Path, metavar="FILE.html", help="write a report")
    evaluate.add_argument(
        "--export", type=Path, metavar="DIR", help="write the figures (PNG, PDF) and tables (CSV, LaTeX)"
    )

    summary = "Score a policy on one of the RL tasks."
    score = commands.add_parser("score", help=summary, description=summary, allow_abbrev=False)
    score.set_defaults(module="scoring")
    score.add_argument("--task", required=True, metavar="T", help=", ".join(task_names()))
    score.add_argument("--policy", required=True, metavar="P", help=rules)
    score.add_argument("--split", choices=["test", "validation"], default="test", help="default: test")
    score.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:N")
    score.add_argument("--json", action="store_true", help="print only JSON")

    reproduce = add("reproduce", "experiments", "Rerun the paper's studies.", scenario=None)
    reproduce.add_argument("--out", type=Path, default=Path("runs/reproduce"), help="default: runs/reproduce")
    reproduce.add_argument(
        "--study", nargs="+", choices=_STUDIES, default=list(_STUDIES), help="default: all"
    )
    reproduce.add_argument("--quick", action="store_true", help="a rough pass in a few minutes")
    reproduce.add_argument("--regions", type=_count, help="drawn regions in each range (default: 32)")
    add_effort(reproduce)

    sweep = add(
        "sweep", "experiments", "Score policies over a grid of scenario keys.", out="the folder for sweep.csv"
    )
    sweep.add_argument(
        "--vary", action="append", required=True, metavar="K=V1,V2", help="a key and its values; repeatable"
    )
    learners = "rules, formulas, or ppo, ppo-paper, schedule, feedback, formula (default: enrollment)"
    sweep.add_argument("--policy", nargs="+", default=["enrollment"], metavar="P", help=learners)
    add_effort(sweep)

    frontier = add(
        "frontier", "experiments", "Draw mean access against inequality.", out="the folder for the results"
    )
    frontier.add_argument(
        "--aversion", nargs="*", type=float, default=[0, 2, 8, 32], help="default: 0 2 8 32"
    )
    frontier.add_argument("--gap-penalty", nargs="*", type=float, default=[0.5, 2], help="default: 0.5 2")
    frontier.add_argument(
        "--method",
        choices=["feedback", "schedule", "formula", "ppo"],
        default="feedback",
        help="default: feedback",
    )
    add_effort(frontier)

    init = commands.add_parser("init", help="Write a commented scenario, for sample tables or your own.")
    init.add_argument("folder", type=Path, metavar="DIR")
    init.add_argument(
        "--from",
        dest="tables",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="your own table: of schools, then any of communities, and any of flows",
    )
    init.add_argument(
        "--set", action="append", default=[], metavar="K=V", help="files.encoding, decimal or sheet"
    )
    init.add_argument("--state", action="store_true", help="a made-up state with aid and local taxes")
    init.add_argument("--overwrite", action="store_true", help="replace the files in DIR")
    add_column(init)
    init.set_defaults(module="init")

    calibrate = add(
        "calibrate",
        "regions",
        "Anchor a region to today, or fit one that gives no enrollment.",
        scenario="scenario.toml",
    )
    calibrate.add_argument(
        "--out", type=Path, metavar="FILE.toml", help="default: calibrated.toml beside the scenario"
    )
    calibrate.add_argument(
        "--fit", nargs="+", default=[], metavar="KEY", help="fit these behavioural parameters too, unanchored"
    )
    calibrate.add_argument(
        "--no-anchor", action="store_true", help="fit the paper's model, whose scores wash out"
    )
    calibrate.add_argument("--iterations", type=_count, default=60, help="of an unanchored fit (default: 60)")
    calibrate.add_argument(
        "--episodes", type=_count, help="sampled, to check an anchor (default: none in a large region)"
    )
    calibrate.add_argument("--overwrite", action="store_true", help="replace OUT")

    backtest = add(
        "backtest", "regions", "Test the anchored model on a region's history.", scenario="scenario.toml"
    )
    backtest.add_argument(
        "--from", dest="start", type=int, required=True, metavar="YEAR", help="the last year it sees"
    )
    backtest.add_argument("--json", action="store_true", help="print only JSON")
    return parser
