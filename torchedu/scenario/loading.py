"""Loads a scenario from a preset or a TOML file, applies overrides, and writes one back."""

import os
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ValidationError

from torchedu.errors import DataWarning, InputError, suggestion
from torchedu.files import write_atomically
from torchedu.scenario import household_types
from torchedu.scenario.funding_limits import check_funding_rules
from torchedu.scenario.records import RecordColumns, read_records
from torchedu.scenario.region import DRAW_KEYS, FILE_KEYS, RandomRegion, complete_lists, merge_region
from torchedu.scenario.region_files import RegionFiles, read_region
from torchedu.scenario.schema import Scenario, TypeTable
from torchedu.scenario.text import FileOptions, read_text

FORMAT_VERSION = 1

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
    + ["households.columns"]
)

Sections = dict[str, dict[str, Any]]
Validated = TypeVar("Validated", bound=BaseModel)


def load_scenario(
    source: str | os.PathLike[str] | Scenario = "paper", overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Load the preset `paper` or `contested`, a TOML file, or a variation of a loaded scenario.

    `overrides` maps "section.key" to a value. Paths in a file are relative to that file; paths in
    `overrides` are relative to the working directory.
    """
    if isinstance(source, Scenario):
        sections = source.model_dump(exclude_none=True)
    elif isinstance(source, str) and source in PRESETS:
        sections = {name: dict(keys) for name, keys in PRESETS[source].items()}
    else:
        sections = _read_file(Path(source))
    for name, keys in _nest(overrides or {}).items():
        earlier = sections.get(name, {})
        sections[name] = merge_region(earlier, keys) if name == "region" else {**earlier, **keys}
    scenario = _resolve(sections)
    check_funding_rules(scenario)
    _warn_of_mismatched_budget(scenario)
    return scenario


def save_scenario(scenario: Scenario, path: str | os.PathLike[str]) -> None:
    """Write a TOML file that holds the whole scenario and refers to no other file."""
    write_atomically(Path(path), scenario_toml(scenario))


def scenario_toml(scenario: Scenario) -> str:
    return tomli_w.dumps({"format_version": FORMAT_VERSION, **scenario.model_dump(exclude_none=True)})


def parse_value(text: str) -> Any:
    """A command-line value: what it means in TOML, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def _read_file(path: Path) -> Sections:
    if not path.is_file():
        raise InputError(
            f"Scenario '{path}' is neither a preset ({', '.join(PRESETS)}) nor a file."
            + (suggestion(str(path), PRESETS) if not path.suffix else "")
        )
    try:
        document = tomllib.loads(read_text(path, advice="Save it as UTF-8."))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error
    if not document:
        raise InputError(f"{path} sets nothing. For the defaults, use the preset 'paper'.")
    version = document.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version!r}; this torchedu reads {FORMAT_VERSION}.")
    flat = {}
    for name, keys in document.items():
        flat.update({f"{name}.{key}": keys[key] for key in keys} if isinstance(keys, dict) else {name: keys})
    for key in ("region.communities", "region.schools", "households.types"):
        value = flat.get(key)
        if isinstance(value, str) and value not in household_types.PRESETS:
            flat[key] = path.parent / value.replace("\\", "/")
    try:
        sections = _nest(flat)
        sections["region"] = merge_region({}, sections.get("region", {}))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return sections


def _nest(flat: Mapping[str, Any]) -> Sections:
    sections: Sections = {}
    for full_key, value in flat.items():
        section, _, key = full_key.partition(".")
        if full_key.startswith("households.columns."):
            columns = sections.setdefault(section, {}).setdefault("columns", {})
            columns[key.removeprefix("columns.")] = value
            continue
        if full_key not in KEYS:
            elsewhere = [known for known in sorted(KEYS) if f".{key or section}" in known]
            raise InputError(f"Unknown key '{full_key}'.{suggestion(full_key, elsewhere or KEYS)}")
        sections.setdefault(section, {})[key] = value.tolist() if hasattr(value, "tolist") else value
    return sections


def _resolve(sections: Sections) -> Scenario:
    options = _validate(FileOptions, sections.pop("files", {}), "files")
    region = sections.get("region", {})
    lists = {key: value for key, value in region.items() if key not in DRAW_KEYS | FILE_KEYS}
    recipe = {key: value for key, value in region.items() if key not in lists}
    if FILE_KEYS & recipe.keys():
        lists = {**read_region(_validate(RegionFiles, recipe, "region"), options), **lists}
    elif recipe:
        lists = {**_validate(RandomRegion, recipe, "region").lists(), **lists}
    sections["region"] = complete_lists(lists)

    households = sections.setdefault("households", {})
    columns = _validate(RecordColumns, households.pop("columns", {}), "households.columns")
    types = households.get("types", "paper")
    if isinstance(types, dict):
        households["types"] = _validate(TypeTable, types, "households.types")
    elif isinstance(types, str | os.PathLike) and types not in household_types.PRESETS:
        path = Path(types)
        if not path.is_file():
            raise InputError(
                f"households.types: '{path}' is neither a preset ({', '.join(household_types.PRESETS)}) "
                f"nor a file.{'' if path.suffix else suggestion(path.name, household_types.PRESETS)}"
            )
        households["types"] = read_records(path, columns, options)
    return _validate(Scenario, sections)


def _validate(model: type[Validated], values: Any, *prefix: str) -> Validated:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        # A number-or-list key fails both ways; the complaint about the other shape is noise.
        problem = min(error.errors(), key=lambda entry: entry["type"].endswith("_type"))
        place = ".".join([*prefix, *(str(part) for part in problem["loc"][:2] if isinstance(part, str))])
        place += "".join(f"[{part}]" for part in problem["loc"] if isinstance(part, int))
        message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
        message = message.replace("a valid tuple", "a list").replace("Field required", "is required")
        if problem["type"] == "extra_forbidden":
            message = f"is not one of {', '.join(model.model_fields)}"
        elif not isinstance(problem["input"], dict | list | tuple):
            message += f" (got {problem['input']!r})"
        raise InputError(f"{place}: {message}." if place else f"{message}.") from None


def _warn_of_mismatched_budget(scenario: Scenario) -> None:
    spent, budget = sum(scenario.current_funding), scenario.budgets[0]
    if spent and not 0.5 <= budget / spent <= 2:
        message = f"government.budget is {budget:,.6g}, but spending times enrollment comes to {spent:,.6g}."
        warnings.warn(message, DataWarning, stacklevel=3)
