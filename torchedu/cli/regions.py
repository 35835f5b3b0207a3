"""`torchedu calibrate` and `torchedu backtest`."""

import json
from argparse import Namespace
from pathlib import Path

from torchedu.cli import options
from torchedu.cli.console import progress_bar, say, say_command, show
from torchedu.errors import InputError
from torchedu.reports.figures.region import fitted_against_observed
from torchedu.reports.figures.style import save
from torchedu.reports.tables import TextTable
from torchedu.scenario.loading import save_scenario
from torchedu.studies.calibration.anchor import anchor
from torchedu.studies.calibration.fit import STILL_YEARS, checks_by_sampling, format_error, record
from torchedu.studies.calibration.unanchored import calibrate
from torchedu.studies.history.backtest import backtest

_FORECASTS = {
    "model": "The anchored model",
    "without_money": "The same, if money did nothing",
    "no_change": "No change",
    "all_spent": "All new aid spent, and the levy fixed",
    "paper_rule": "The paper's quality rule",
}


def run_calibrate(arguments: Namespace) -> None:
    out = arguments.out or Path(arguments.scenario).parent / "calibrated.toml"
    if out.suffix != ".toml":
        out = out / "calibrated.toml"
    scenario, picture = options.scenario(arguments), out.with_suffix(".png")
    if out.resolve() == Path(arguments.scenario).resolve():
        raise InputError(f"Calibration writes a new scenario; give an --out other than {out}.")
    for path in (out, picture):
        if path.exists() and not arguments.overwrite:
            raise InputError(f"{path} already exists. Use --overwrite to replace it, or another --out.")
    anchors = scenario.region.enrollment is not None and not (arguments.no_anchor or arguments.fit)
    with progress_bar("Anchoring" if anchors else "Calibrating") as update:
        settings = options.given(arguments, "seed", "device")
        if anchors:
            result = anchor(scenario, on_progress=update, episodes=arguments.episodes, **settings)
        else:
            result = calibrate(
                scenario, arguments.fit, iterations=arguments.iterations, on_progress=update, **settings
            )
    save_scenario(result.scenario, out)
    save(fitted_against_observed(result.scenario, result.fits), picture)

    for name, value in result.parameters.items():
        say(f"households.{name} = {value:.4g}")
    for assumption in result.scenario.anchor.assumptions if result.scenario.anchor else ():
        say(f"Assumed: {assumption}")
    for finding in result.findings:
        say(finding)
    if anchors:
        say(f"Under today's funding, in the worst of {STILL_YEARS} years:")
    is_sampled = not anchors or checks_by_sampling(result.scenario, arguments.episodes)
    simulator = "sampled" if is_sampled else "relaxed"
    for column, fit in result.fits.items():
        worst = record(result.scenario, column, fit)
        say(
            f"{column}: {fit.measure} {format_error(column, fit.error)} on the {simulator} simulator; "
            f"the worst is '{worst.worst_name}', at {format_error(column, worst.worst_error)}"
        )
    # A formula that holds every place harmless has nothing to allocate without new money.
    tenth = float(f"{result.scenario.budgets[0] / 1e7:.1g}")
    more = (
        ["--budget", f"+{tenth:g}M"]
        if result.scenario.is_aid_region and not scenario.is_set("government.budget")
        else []
    )
    say(f"Wrote {out} and {picture}. Next:")
    say_command("plan", "--scenario", out, "--out", out.parent / "plan", *more)


def run_backtest(arguments: Namespace) -> None:
    result = backtest(options.scenario(arguments), arguments.start, device=arguments.device)
    money = {kind: scored.errors for kind, scored in getattr(result, "money", {}).items()}
    if arguments.json:
        main = {name: error for name, error in result.rmse.items() if name in ("model", "no_change")}
        others = {name: error for name, error in result.rmse.items() if name not in main}
        scores = {"rmse": main, "other_rmse": others} if result.rmse else {}
        say(json.dumps({**scores, **money, "from": result.start, "to": result.end}, indent=2))
        return
    title = f"Forecast of {result.end} from {result.start}"
    if result.rmse:
        show(
            TextTable(
                [title, "RMS error"], [[_FORECASTS[name], f"{x:.4g}"] for name, x in result.rmse.items()]
            )
        )
        say("\nErrors are in the scores' units, against the year's mean and weighted by pupils.\n")
    if money:
        rows = [
            [
                _FORECASTS[name],
                *(f"{errors[name]:.2f}%" if name in errors else "" for errors in money.values()),
            ]
            for name in money["spending"]
        ]
        show(TextTable([title, *(kind.replace("_", " ").capitalize() for kind in money)], rows))
        say("\nErrors are an RMS over pupils, in percent of the first year's spending or tax base.")
