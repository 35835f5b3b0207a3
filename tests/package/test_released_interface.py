"""Every name, argument, field and flag of each release is still here. Never edit a release's file."""

import inspect
import json
import pkgutil
import re

import pytest

import torchedu
from scripts.record_interface import arguments, fields, flags
from tests.helpers import DATA

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(DATA.glob("interface-*.json"))}


def lost_arguments(function, released):
    """Those that are gone, or have changed their position."""
    now, by_position = arguments(function), released[: released.index("*")]
    moved = [name for at, name in enumerate(by_position) if now[at : at + 1] != [name]]
    return moved + [name for name in released if name not in now]


def has_field(kind, name):
    """A plain class sets its attributes in its code, or in that of a base."""
    is_declared = name in fields(kind) and (hasattr(kind, "_fields") or hasattr(kind, "model_fields"))
    source = "".join(
        inspect.getsource(base) for base in kind.__mro__ if base.__module__.startswith("torchedu")
    )
    return (
        is_declared or hasattr(kind, name) or bool(re.search(rf"self\.{name}\b|^    {name}: ", source, re.M))
    )


def lost(path, released):
    thing = pkgutil.resolve_name(path)
    if "arguments" in released and path != "torchedu.Model":  # which only `build` makes
        yield from lost_arguments(thing.__init__ if inspect.isclass(thing) else thing, released["arguments"])
    yield from (name for name in released.get("fields", ()) if not has_field(thing, name))
    for member, given in released.get("members", {}).items():
        if not hasattr(thing, member):
            yield from [] if has_field(thing, member) else [member]
        elif given:
            yield from (f"{member}({name})" for name in lost_arguments(getattr(thing, member), given))


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_that_was_released_is_lost(release):
    names, commands, now = RELEASES[release]["names"], RELEASES[release]["flags"], flags()
    assert [f"{path}: {name}" for path, released in names.items() for name in lost(path, released)] == []
    assert [(name, flag) for name, known in commands.items() for flag in known if flag not in now[name]] == []


def test_a_lost_field_or_a_moved_argument_is_noticed():
    assert list(lost("torchedu.SchoolYear", {"fields": ["quality", "rank"]})) == ["rank"]
    assert list(lost("torchedu.score", {"arguments": ["policy", "*", "gone"]})) == ["policy", "gone"]


@pytest.mark.parametrize("policy", ["equal", lambda seen: seen["peers"].softmax(1)])
def test_an_outcome_has_the_pooled_quality_of_release_0_4_0(policy, short):
    model = torchedu.Model.build(short)
    years = torchedu.simulate(torchedu.RelaxedSimulator(model), torchedu.load_policy(policy, model))
    assert [float(year.schools.pooled_quality) for year in years][:3] == pytest.approx(
        [0.520656, 0.519356, 0.518768], abs=1e-5
    )
