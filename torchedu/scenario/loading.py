"""Loads a scenario from a preset or a TOML file, applies overrides, and writes one back."""

import logging
import math
import os
import re
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from torchedu.errors import DataWarning, InputError, suggestion
from torchedu.scenario import household_types
from torchedu.scenario.aid import check_aid
from torchedu.scenario.funding_limits import check_funding_limits
from torchedu.scenario.places import Region
from torchedu.scenario.readers import diagnostics
from torchedu.scenario.readers.flows import read_flows
from torchedu.scenario.readers.outlines import read_outlines
from torchedu.scenario.readers.records import RecordColumns, read_records
from torchedu.scenario.readers.region import RegionFiles, read_region
from torchedu.scenario.region import DRAW_KEYS, FILE_KEYS, RandomRegion, complete_lists, merge_region
from torchedu.scenario.schema import MOVING_A_BOUNDARY, OPEN_KEYS, Anchor, Scenario, TypeTable
from torchedu.scenario.school_choice import check_choice
from torchedu.scenario.today import describe_today
from torchedu.support.fields import validate
from torchedu.support.files import write_atomically
from torchedu.tables.text import FileOptions, read_toml

FORMAT_VERSION = 6  # each only adds keys to the one before

PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {},
    "contested": {
        "households": {"quality_preference": 8.0, "moving_cost": 0.25},
        "schools": {"peer_weight": 0.5},
        "population": {"initial_occupancy": 0.8},
    },
}

KEYS = frozenset(
    [
        f"{section}.{key}"
        for section, field in Scenario.model_fields.items()
        for key in getattr(field.annotation, "model_fields", ())
    ]
    + [f"region.{key}" for key in DRAW_KEYS | FILE_KEYS]
    + [f"files.{key}" for key in FileOptions.model_fields]
    + ["households.columns", "region.map", "region.flow_columns"]
    + [f"anchor.{key}" for key in Anchor.model_fields]
)
_TABLES_OF_KEYS = (
    "households.columns.",
    "region.columns.",
    "region.flow_columns.",
    "region.units.",
    "region.shares.",
    "region.table.",
)

ScenarioSource = str | os.PathLike[str] | Scenario
Sections = dict[str, dict[str, Any]]


def load_scenario(source: ScenarioSource = "paper", overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Load a preset, a TOML file, or a variation of a loaded scenario.

    Args:
        source: "paper", "contested", a path or a `Scenario`. Paths in a file are relative to that file.
        overrides: "section.key" to a value. Paths here are relative to the working directory. A key that is
            set here is no longer drawn from its range in `[uncertainty]`, and {"uncertainty": {}} drops every
            range.

    Returns:
        The scenario, checked and with its tables read.

    Raises:
        InputError: if a key, a value or a table cannot be used.
        FundingRuleError: if no allocation obeys the funding limits.

    Warns:
        DataWarning: if a table has a gap or a doubtful figure.

    Examples:
        >>> torchedu.load_scenario("paper", {"households.temperature": 0.5}).households.temperature
        0.5
    """
    version = FORMAT_VERSION
    if isinstance(source, Scenario):
        sections = _sections_of(source, keep_open=True)
    elif isinstance(source, str) and source in PRESETS:
        sections = {name: dict(keys) for name, keys in PRESETS[source].items()}
    elif isinstance(source, str | os.PathLike):
        sections, version = _read_file(Path(source))
    else:
        raise InputError(f"A scenario should be a preset's name, a path or a Scenario (got {source!r:.60}).")
    _override(sections, overrides or {})
    scenario = _resolve(sections)
    region = scenario.region
    if version < 4 and region.aid is not None and region.tax_base is None and region.pooled is None:
        # Until format 4, aid without a tax base made no aid region, and the file's budget is for a pool.
        scenario = scenario.model_copy(update={"region": region.model_copy(update={"pooled": True})})
    check_aid(scenario.region)
    check_choice(scenario)
    check_funding_limits(scenario)
    return scenario


def with_total(scenario: Scenario, budget: float | tuple[float, ...]) -> Scenario:
    """`scenario` with another budget from year 0 on, and with today as it was."""
    changes: dict[str, Any] = {"government.budget": budget}
    if scenario.anchored and scenario.region.spending is None:  # today's would follow the budget
        changes["region.spending"] = describe_today(scenario).spending.tolist()
    return load_scenario(scenario, changes)


def phased_in(scenario: Scenario, years: int | None, total: float | None = None) -> Scenario:
    """`scenario`, with the change from today's budget to `total`, or to its last, in so many equal steps."""
    if years is None:
        return scenario if total is None else with_total(scenario, total)
    today, horizon = sum(scenario.current_funding), scenario.simulation.horizon
    today = today or (0 if total is None or not scenario.anchored else scenario.budgets[0])
    change = (scenario.budgets[-1] if total is None else total) - today
    if not today or abs(change) <= 1e-9 * today:
        raise InputError("--phase-in needs a change from today's budget, such as --budget +300M.")
    if years > horizon:
        raise InputError(f"{years} years pass the horizon. The longest phase-in is --phase-in {horizon}.")
    return with_total(scenario, tuple(today + change * min((year + 1) / years, 1) for year in range(horizon)))


def as_scenario(source: ScenarioSource) -> Scenario:
    return source if isinstance(source, Scenario) else load_scenario(source)


def save_scenario(scenario: ScenarioSource, path: str | os.PathLike[str]) -> None:
    """Write a scenario to one TOML file, which holds all of it and refers to no other file.

    Args:
        scenario: a `Scenario`, the name of a preset, or the path of a scenario file.
        path: the file to write.

    Raises:
        InputError: if the scenario cannot be loaded.
    """
    write_atomically(Path(path), scenario_toml(as_scenario(scenario)))


def scenario_toml(scenario: Scenario) -> str:
    can_be_anchored = scenario.region.enrollment is not None and not scenario.anchored
    sections = _gaps_as_nan(_sections_of(scenario, keep_open=can_be_anchored))
    if scenario.instruments:  # an empty table turns one on
        sections["instruments"] = scenario.instruments
    text = tomli_w.dumps({"format_version": FORMAT_VERSION, **sections})
    # One line for each list of numbers, or a map would run to thousands.
    return re.sub(r"(?m)= \[$[^\"=]*?^\]$", lambda numbers: _on_one_line(numbers[0]), text)


def _on_one_line(numbers: str) -> str:
    return " ".join(numbers.split()).replace("[ ", "[").replace(", ]", "]")


def _sections_of(scenario: Scenario, keep_open: bool) -> Sections:
    sections = scenario.model_dump(exclude_none=True)
    for key in OPEN_KEYS if keep_open else ():
        section, name = key.split(".")
        if not scenario.is_set(key):
            del sections[section][name]
    return sections


def _gaps_as_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _gaps_as_nan(entry) for key, entry in value.items() if entry not in ({}, ())}
    if isinstance(value, tuple):
        return [_gaps_as_nan(entry) for entry in value]
    return math.nan if value is None else value


def _override(sections: Sections, overrides: Mapping[str, Any]) -> None:
    nested = _nest(overrides)
    if (DRAW_KEYS | FILE_KEYS) & nested.get("region", {}).keys():
        sections.pop("anchor", None)
    for key in (
        "region.amenity",
        "region.capacity",
        "region.district",
        "region.quality_scale",
        "region.flows",
    ):
        if key in overrides and "anchor" in sections and "anchor" not in nested:
            other = f" {MOVING_A_BOUNDARY}." * (key == "region.district")
            raise InputError(f"The anchor fixes {key}. Change it in the scenario that was calibrated.{other}")
    if "uncertainty" in overrides:
        sections["uncertainty"] = {}
    if "instruments" in overrides:
        sections["instruments"] = {}
    for name, target in (("quality_preference", "capitalisation"), ("moving_cost", "moving_share")):
        # The anchor no longer solves for a key that is set, so the range of its target would be idle.
        if f"households.{name}" in overrides and "anchor" in sections and "anchor" not in nested:
            sections.get("uncertainty", {}).pop(f"households.{target}", None)
    for key in overrides.keys() & sections.get("uncertainty", {}).keys():
        logging.getLogger(__name__).info("%s is now set, so it is no longer drawn from a range.", key)
        del sections["uncertainty"][key]
    for name, keys in nested.items():
        earlier = sections.get(name, {})
        for table in ("columns", "flow_columns", "units", "shares", "table"):
            if any(key.startswith(f"{name}.{table}.") for key in overrides):
                keys[table] = {**earlier.get(table, {}), **keys[table]}
        if name == "instruments":
            keys = {each: {**earlier.get(each, {}), **values} for each, values in keys.items()}
        sections[name] = merge_region(earlier, keys) if name == "region" else {**earlier, **keys}


def parse_value(text: str) -> Any:
    """A command-line value: what it means in TOML, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def _read_file(path: Path) -> tuple[Sections, int]:
    if not path.is_file():
        raise InputError(
            f"Scenario '{path}' is neither a preset ({', '.join(PRESETS)}) nor a file."
            + (suggestion(str(path), PRESETS) if not path.suffix else "")
            + (
                " The name of an RL task goes to --task or make_task."
                if re.search(r"-v\d+$", path.name)
                else ""
            )
        )
    document = read_toml(path)
    if not document:
        raise InputError(f"{path} sets nothing. For the defaults, use the preset 'paper'.")
    version = document.pop("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{path} has format_version {version!r}; this torchedu reads 1 to {FORMAT_VERSION}.")
    flat = {}
    for name, keys in document.items():
        flat.update({f"{name}.{key}": keys[key] for key in keys} if isinstance(keys, dict) else {name: keys})
    if version < 3 and "anchor" in document and flat.get("households.capitalisation") == 0.015:
        warnings.warn(
            f"{path} was calibrated with households.capitalisation = 0.015, an earlier default that is five "
            "times too high. It is kept. Calibrate again from the scenario that names your tables to "
            "correct it.",
            DataWarning,
            stacklevel=3,
        )
    for key in ("region.communities", "region.schools", "region.map", "region.flows", "households.types"):
        value = flat.get(key)
        if isinstance(value, str) and value not in household_types.PRESETS:
            flat[key] = path.parent / value.replace("\\", "/")
    try:
        sections = _nest(flat)
        sections["region"] = merge_region({}, sections.get("region", {}))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return sections, version


def _nest(flat: Mapping[str, Any]) -> Sections:
    sections: Sections = {}
    for full_key, value in flat.items():
        section, _, key = full_key.partition(".")
        value = value.tolist() if hasattr(value, "tolist") else value
        if section == "uncertainty":
            sections.setdefault(section, {}).update(_flattened({key: value} if key else value))
            continue
        if section == "instruments":
            _add_instrument_keys(sections.setdefault(section, {}), key, value)
            continue
        if full_key.startswith(_TABLES_OF_KEYS):
            table, _, entry = key.partition(".")
            sections.setdefault(section, {}).setdefault(table, {})[entry] = value
            continue
        if full_key not in KEYS:
            elsewhere = [known for known in sorted(KEYS) if f".{key or section}" in known]
            elsewhere = [known for known in elsewhere if not known.startswith("choice.")] or elsewhere
            raise InputError(f"Unknown key '{full_key}'.{suggestion(full_key, elsewhere or KEYS)}")
        sections.setdefault(section, {})[key] = value
    return sections


def _add_instrument_keys(instruments: dict[str, Any], key: str, value: Any) -> None:
    """`key` is "name.parameter", or a name or nothing with a table of the rest."""
    name, _, parameter = key.partition(".")
    if not (parameter or isinstance(value, Mapping)):
        raise InputError(
            f"instruments.{name or 'NAME'} should be a table. Set one of its keys, or give it {{}}."
        )
    for each, keys in ({name: {parameter: value} if parameter else value} if name else value).items():
        if not isinstance(keys, Mapping):
            _add_instrument_keys(instruments, each, keys)
        else:
            instruments.setdefault(each, {}).update(keys)


def _flattened(ranges: Any) -> dict[str, Any]:
    """TOML reads an unquoted schools.money_effect as a table within a table."""
    if not isinstance(ranges, Mapping):
        raise InputError('uncertainty should be a table such as {"schools.peer_weight" = [0, 0.4]}.')
    flat = {}
    for key, value in ranges.items():
        nested = isinstance(value, Mapping)
        flat.update(
            {f"{key}.{name}": ends for name, ends in _flattened(value).items()} if nested else {key: value}
        )
    return flat


def _resolve(sections: Sections) -> Scenario:
    options = validate(FileOptions, sections.pop("files", {}), "files")
    has_transfers = sections.get("choice", {}).get("transfer_cost") is not None
    region: Any = _resolve_region(sections.get("region", {}), options, has_transfers)
    sections["region"] = region

    households = sections.setdefault("households", {})
    columns = validate(RecordColumns, households.pop("columns", {}), "households.columns")
    types = households.get("types", "paper")
    if isinstance(types, dict):
        households["types"] = validate(TypeTable, types, "households.types")
    elif isinstance(types, str | os.PathLike) and types not in household_types.PRESETS:
        path = Path(types)
        if not path.is_file():
            raise InputError(
                f"households.types: '{path}' is neither a preset ({', '.join(household_types.PRESETS)}) "
                f"nor a file.{'' if path.suffix else suggestion(path.name, household_types.PRESETS)}"
            )
        households["types"] = read_records(path, columns, options)
    return validate(Scenario, sections)


def _resolve_region(keys: dict[str, Any], options: FileOptions, has_transfers: bool) -> Region:
    lists = {key: value for key, value in keys.items() if key not in DRAW_KEYS | FILE_KEYS}
    recipe = {key: value for key, value in keys.items() if key not in lists}
    map_path, from_files = lists.pop("map", None), bool(FILE_KEYS & recipe.keys())
    flows = lists.pop("flows") if isinstance(lists.get("flows"), str | os.PathLike) else None
    flow_columns = lists.pop("flow_columns", {})
    if not (isinstance(flow_columns, Mapping) and all(isinstance(x, str) for x in flow_columns.values())):
        raise InputError('region.flow_columns should be a table of headers, such as { pupils = "Count" }.')
    if from_files:
        recipe["quality_scale"] = lists.pop("quality_scale", None)
        files = validate(RegionFiles, recipe, "region")
        lists = merge_region(read_region(files, options, has_transfers or flows is not None), lists)
    elif recipe:
        lists = {**validate(RandomRegion, recipe, "region").lists(), **lists}
    region = validate(Region, complete_lists(lists), "region")
    if map_path is not None:
        if not isinstance(map_path, str | os.PathLike):
            raise InputError(f"region.map should be the path of a GeoJSON file (got {map_path!r}).")
        outlines = read_outlines(Path(map_path), region.community_names)
        region = validate(Region, {**dict(region), "outlines": outlines}, "region")
    if flows is not None:
        pairs, notes = read_flows(Path(flows), region, recipe, flow_columns, options)
        region = region.model_copy(update={"flows": tuple(pairs), "notes": (*region.notes, *notes)})
    if from_files:
        diagnostics.log_summary(region)
        for misfit in diagnostics.misfits(region):
            warnings.warn(misfit, DataWarning, stacklevel=4)
            region = region.model_copy(update={"notes": (*region.notes, misfit)})
    return region


def warn_of_mismatched_budget(scenario: Scenario) -> None:
    spent, budget = sum(scenario.current_funding), scenario.budgets[0]
    if spent and not 0.5 <= budget / spent <= 2:
        today = "today's aid" if scenario.region.has_aid else "spending times enrollment"
        message = f"government.budget is {budget:,.12g}, but {today} comes to {round(spent, 2):,.12g}."
        if not scenario.is_set("government.budget"):
            message += " Set it, or anchor the region with `torchedu calibrate`."
        warnings.warn(message, DataWarning, stacklevel=3)
