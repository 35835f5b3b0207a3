"""Prints what a release promises to keep, as JSON: its names, arguments, fields, members and flags.

    python scripts/record_interface.py > tests/data/interface-VERSION.json

Run it from the root of that release's checkout, with that folder on PYTHONPATH.
"""

import argparse
import importlib
import inspect
import json
import pkgutil
import re
from pathlib import Path

import torchedu


def arguments(function: object) -> list[str]:
    """Those that can go by position, then "*", and then the rest."""
    parameters = inspect.signature(function).parameters.values()
    by_position = [each.name for each in parameters if each.kind == each.POSITIONAL_OR_KEYWORD]
    return [*by_position, "*", *(each.name for each in parameters if each.kind == each.KEYWORD_ONLY)]


def fields(kind: type) -> list[str]:
    """The declared ones, and any others that its docstring lists."""
    declared = [*getattr(kind, "_fields", ()), *getattr(kind, "model_fields", ())]
    section = re.search(r"^Attributes:\n((?:    .*\n?)+)", inspect.getdoc(kind) or "", re.M)
    described = re.findall(r"^    (\w+):", section[1], re.M) if section else []
    return [name for name in dict.fromkeys(declared + described) if not name.startswith("_")]


def describe(thing: object, members: list[str]) -> dict[str, object]:
    if inspect.isfunction(thing):
        return {"arguments": arguments(thing)}
    if not inspect.isclass(thing) or issubclass(thing, Exception):
        return {}
    own = {"arguments": arguments(thing.__init__)} if "__init__" in vars(thing) else {}
    methods = {name: getattr(thing, name, None) for name in members}
    called = {name: arguments(x) if inspect.isroutine(x) else [] for name, x in methods.items()}
    return own | {"fields": fields(thing), "members": called}


def flags() -> dict[str, list[str]]:
    module = importlib.import_module("torchedu.cli")
    parser = (
        module if hasattr(module, "_parser") else importlib.import_module("torchedu.cli.main")
    )._parser()
    (commands,) = (each.choices for each in parser._actions if isinstance(each, argparse._SubParsersAction))
    return {name: sorted(command._option_string_actions) for name, command in commands.items()}


def interface() -> dict[str, dict]:
    reference = "".join(page.read_text() for page in sorted(Path("docs/reference").glob("*.md")))
    entries = dict(re.findall(r"^::: (\S+)\n((?:    .*\n)*)", reference, re.M))
    names = {}
    for path in sorted({*(f"torchedu.{name}" for name in torchedu.__all__), *entries}):
        thing, listed = (
            pkgutil.resolve_name(path),
            re.search(r"members: (false|\[.*?\])", entries.get(path, ""), re.S),
        )
        members = re.findall(r"\w+", listed[1]) if listed and listed[1] != "false" else []
        if (
            path in entries and not listed and inspect.isclass(thing)
        ):  # the page then shows all that has a docstring
            members = [
                name
                for name, x in vars(thing).items()
                if not name.startswith("_")
                and (inspect.isroutine(x) or isinstance(x, property))
                and x.__doc__
            ]
        names[path] = describe(thing, members)
    return {"names": names, "flags": flags()}


if __name__ == "__main__":
    sections = (
        f' "{title}": {{\n' + ",\n".join(f'  "{name}": {json.dumps(x)}' for name, x in part.items()) + "\n }"
        for title, part in interface().items()
    )
    print("{\n" + ",\n".join(sections) + "\n}")
