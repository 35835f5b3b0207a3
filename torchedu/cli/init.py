"""`torchedu init`: a made-up district or state, or a scenario for the user's own table."""

import json
import os
import re
import warnings
from argparse import Namespace
from importlib import resources
from pathlib import Path

import numpy as np

from torchedu.cli import options
from torchedu.cli.console import say, say_command
from torchedu.errors import DataWarning, InputError, listed
from torchedu.scenario.aid import doubts_about_money
from torchedu.scenario.loading import FORMAT_VERSION, load_scenario
from torchedu.scenario.places import MAX_COMMUNITIES
from torchedu.scenario.readers.columns import AMOUNTS
from torchedu.scenario.readers.region import COLUMNS
from torchedu.support.fields import validate
from torchedu.support.files import write_atomically
from torchedu.tables.flows_among import GivenFlows, flows_among
from torchedu.tables.grades import Stay, usual_stay
from torchedu.tables.proposal import Proposal, propose
from torchedu.tables.roles import PERCENT, ROLES, Candidate
from torchedu.tables.text import FileOptions

_DISTRICT = ("scenario.toml", "schools.csv", "communities.csv", "map.geojson")
_STATE = ("state/scenario.toml", "state/districts.csv", "state/map.geojson")
_WITHOUT = {
    "spending": "every pupil is taken to get the same today, and changes are not from your real budgets",
    "need": "poverty is guessed from incomes or house prices, and without those it is left out",
    "aid": "all the money is one pool that a plan may split anew",
    "tax_base": "reports give no tax rates or house prices",
    "quality": "reports give only changes in scores",
}
_POOLED = [
    "# CHECK: do these places raise their own money? As it stands, all their spending is one pool, which",
    "# suits the schools of one district. For a state, a plan would then move local taxes between towns.",
    "# Give the column `aid`, and it allocates only the state's aid.",
]
_CHOICE = [
    "",
    "# CHECK: if pupils may leave their zones, use these three lines. The costs fit Chicago's high schools.",
    "# [choice]",
    "# transfer_cost = 0.375",
    "# distance_cost = 0.0625  # for a kilometre",
]


def run_init(arguments: Namespace) -> None:
    folder, tables, settings = arguments.folder, arguments.tables, options.overrides(arguments)
    if any(not key.startswith("files.") or not tables for key in settings):
        raise InputError("With --set, init takes only files.* keys, for the tables given with --from.")
    has_table_flags = arguments.column or arguments.where or arguments.exclude
    if (arguments.state and tables) or (has_table_flags and not tables):
        raise InputError(
            "--state makes up its own table. --column, --where and --exclude are for one given with --from."
        )
    files = {Path(name).name: _starter(name) for name in (_STATE if arguments.state else _DISTRICT)}
    if tables:
        keys = {key.removeprefix("files."): value for key, value in settings.items()}
        reading = validate(FileOptions, keys | options.given(arguments, "where"), "files")
        given = options.columns(arguments)
        flows = flows_among(tables, reading, given)
        tables = [path for path in tables if flows is None or path != flows.path]
        if len(tables) not in (1, 2):
            raise InputError(
                "init takes one or two tables of places with --from, and at most one of flows. None of these "
                "looks like one: give its columns as --column flows.ROLE=HEADER, for community, school "
                "and pupils."
            )
        # A condition on the flows alone is none on the places.
        where = [x for x in reading.where or () if flows is None or x not in flows.conditions]
        of_places = reading.model_copy(update={"where": where or None})
        proposal = propose(tables, of_places, given, ("name", "enrollment"), most_sheets=2)
        places = len(set(proposal.chosen["name"].cells))
        if places > MAX_COMMUNITIES and "level" not in proposal.chosen:
            raise InputError(
                f"{tables[0]} has {places:,} places, and a region has at most {MAX_COMMUNITIES:,}. Keep one "
                f"state's rows with --where COLUMN=VALUE. The headers are "
                f"{listed(proposal.tables[0].header.listed(), 12)}."
            )
        proposal.incomplete.update(dict.fromkeys(arguments.exclude, "by --exclude"))
        files = {"scenario.toml": _scenario_for(proposal, folder, reading, given, flows).encode()}
    for name in files:
        if (folder / name).exists() and not arguments.overwrite:
            raise InputError(
                f"{folder / name} already exists. Use --overwrite to replace it, or another folder."
            )
    for name, content in files.items():
        write_atomically(folder / name, content)
    path = folder / "scenario.toml"
    if tables:
        try:
            for doubt in doubts_about_money(load_scenario(path).region):
                _warn(doubt)
        except InputError as error:
            raise InputError(f"Wrote {path}, but it does not load yet. {error}") from None
    advice = (
        "Check that it has understood your table. If not, edit that file, or run init again with the flags "
        "above and --overwrite. Then:"
        if tables
        else "Put in your own figures, or go straight on:"
    )
    say(f"Wrote {', '.join(files)} in {folder}. {advice}")
    say_command("calibrate", "--scenario", path)


def _starter(name: str) -> bytes:
    return resources.files(__package__).joinpath("starter", *name.split("/")).read_bytes()


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def _scenario_for(
    proposal: Proposal, folder: Path, reading: FileOptions, given: dict[str, str], flows: GivenFlows | None
) -> str:
    """The proposed region, then the other sections of the starter that is most like it."""
    has_aid = "aid" in proposal.chosen and bool({"spending", "levy"} & proposal.chosen.keys())
    lines = ["# Proposed from your table's headers and values. Check each line, above all any marked CHECK."]
    lines += [f"format_version = {FORMAT_VERSION}", "", *_POOLED * (not has_aid), "[region]"]
    for name, table in zip(("schools", "communities"), proposal.tables, strict=False):
        lines.append(f"{name} = {_toml(_as_seen_from(folder, table.path))}")
        for note in table.notes:
            _warn(note)
    if flows is not None:
        say(f"{'flows':>18}  <-  {flows.path.name}")
        lines.append(f"flows = {_toml(_as_seen_from(folder, flows.path))}")
        lines += [f"flow_columns.{role} = {_toml(title)}" for role, title in flows.columns.items()]
    named = re.fullmatch(
        r"([a-z]+(?:[ _-][a-z]+)?)[ _-](?:school|district|town)s", proposal.tables[0].path.stem.lower()
    )
    start = (
        f"name = {_toml(re.sub('[_-]', ' ', named[1]).title())}  # CHECK: "
        if named
        else '# name = "Ohio"  # '
    )
    lines.append(f"{start}what a report's title calls the state or district")
    if "quality" in proposal.chosen:
        lines.append(_scale(proposal.chosen["quality"]))
    if "aid" in proposal.chosen and not has_aid:
        lines.append("pooled = true  # CHECK: what aid does cannot be told without spending or a levy")
        _warn("There is aid, but no spending or levy, so the aid is not modelled. `torchedu pay` can use it.")
    lines += [
        '# currency = "$"  # the sign that reports give money',
        "# enrollment_trend = -0.01  # the yearly change in pupils, or a column's header",
    ]
    if excluded := proposal.not_places | proposal.incomplete:
        reasons = (f"    {_toml(name)},  # {_toml(why)[1:-1]}" for name, why in excluded.items())
        lines += ["exclude = [", *reasons, "]"]
        for why in dict.fromkeys(excluded.values()):
            names = [name for name in excluded if excluded[name] == why]
            _warn(f"These rows are left out, under region.exclude: {listed(names)} ({why}).")
    lines += ["", "[region.columns]"]
    for name in (name for name in COLUMNS if name in proposal.columns):
        title = proposal.columns[name]
        say(f"{name:>18}  <-  {title if isinstance(title, str) else ', '.join(title)}")
        if doubt := proposal.doubts.get(name):
            _warn(f"{doubt} --column {name}=HEADER settles that.")
            rivals = [f"# {name} = {_toml(rival)}" for rival in proposal.rivals[name][:10]]
            lines += (
                ["# CHECK: this could also be", *rivals] if rivals else [f"# CHECK: {_toml(doubt)[1:-1]}"]
            )
        lines.append(f"{name} = {_toml(title)}")
    lines += [f'{name} = ""' for name, title in given.items() if not title]
    if units := proposal.units(AMOUNTS):
        lines += ["", "[region.units]  # CHECK: by their headers, these are in thousands or millions"]
        for name, unit in units.items():
            _warn(f"By its header, '{proposal.columns[name]}' is multiplied by {unit:,}; see region.units.")
            lines.append(f"{name} = {unit}")
    for role, consequence in _WITHOUT.items():
        if role not in proposal.chosen and (has_aid or role != "tax_base"):
            if role == "spending" and has_aid:
                consequence = "it is taken to be the aid and the levy together"
            hint = f"If one is, give it as --column {role}=HEADER."
            hint = proposal.hint(role) if role in ("quality", "spending") else hint
            say(f"No column looks like {ROLES[role].meaning}, so {consequence}. {hint}")
    keys, sheets = reading.model_dump(exclude_none=True), [table.sheet for table in proposal.tables]
    if any(sheets):
        keys["sheet"] = sheets if len(sheets) > 1 else sheets[0]
    if keys:
        lines += ["", "[files]", *(f"{name} = {_toml(value)}" for name, value in keys.items())]
    if {"latitude", "longitude"} <= proposal.columns.keys() and not (flows or has_aid):
        say("If pupils may attend schools outside their zones, take the # off the lines under [choice].")
        lines += _CHOICE
    stay = usual_stay(proposal.tables[0]) or (
        flows and flows.grades > 1 and Stay(flows.grades, flows.path.name)
    )
    if stay and not has_aid:
        say(f"{'school_years':>18}  <-  {stay.source}: {stay.years} at most schools")
        lines += ["", "[population]", f"school_years = {stay.years}  # the grades of most schools"]
    elif flows:
        say("No column gives the grades, so pupils stay six years. If not, set population.school_years.")
        lines += ["", "[population]", "school_years = 6  # CHECK: the number of grades at a school"]
    starter = _starter((_STATE if has_aid else _DISTRICT)[0]).decode()
    return "\n".join(lines) + "\n\n" + starter[starter.index("[households]") :]


def _scale(scores: Candidate) -> str:
    """The line for `region.quality_scale`."""
    values = scores.numbers
    values = values[values >= 0] if len(values) and np.median(values) > 0 else values
    cut = 0.02 * (len(values) > 100)
    low, high = np.quantile(values, [cut, 1 - cut], method="nearest") if len(values) else (-1, -1)
    if not scores.has_percent_signs and (low < 0 or high > 100):
        return (
            "# CHECK: give the scores of the worst and the best possible school.\n# quality_scale = [0, 100]"
        )
    top = 100 if scores.has_percent_signs or high > 10 else 10 if high > 1 else 1
    is_rate = (
        scores.has_percent_signs
        or top == 1
        or (top == 100 and scores.says(f"{PERCENT}|pass|proficien|meeting"))
    )
    return f"quality_scale = [0, {top}]" + (
        "  # CHECK: if the score is no pass rate, set schools.money_effect" if not is_rate else ""
    )


def _as_seen_from(folder: Path, path: Path) -> str:
    """Relative if the table lies beside or below the scenario's folder, so that they can move together."""
    folder, path = folder.resolve(), path.resolve()
    return Path(os.path.relpath(path, folder) if path.is_relative_to(folder.parent) else path).as_posix()


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "")
