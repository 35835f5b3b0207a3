"""Reads the options that several commands share."""

from argparse import Namespace
from typing import Any

from torchedu.errors import InputError
from torchedu.scenario.loading import load_scenario, parse_value
from torchedu.scenario.schema import Scenario


def split_assignment(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not value.strip():
        raise InputError(f"{flag} needs section.key=value (got '{text}').")
    return key.strip(), value


def overrides(arguments: Namespace) -> dict[str, Any]:
    return {
        key: parse_value(value) for key, value in (split_assignment(text, "--set") for text in arguments.set)
    }


def scenario(arguments: Namespace) -> Scenario:
    return load_scenario(arguments.scenario, overrides(arguments))


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options `names` that the user set."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
