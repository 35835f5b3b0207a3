"""The API reference tells the truth: it matches each signature, and its examples run."""

import doctest
import inspect
import re
from importlib import metadata
from pathlib import Path

import pytest
import torch

import torchedu
from tests.helpers import ROOT

PUBLIC = {name: getattr(torchedu, name) for name in torchedu.__all__}


def listed(thing, section):
    body = re.search(rf"^{section}:\n((?:    .*\n?)+)", inspect.getdoc(thing), re.M)
    return re.findall(r"^    \**(\w+):", body[1], re.M) if body else []


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)])
def test_a_function_documents_each_argument_and_its_result(name):
    signature, doc = inspect.signature(PUBLIC[name]), inspect.getdoc(PUBLIC[name])
    assert listed(PUBLIC[name], "Args") == list(signature.parameters)
    gives_nothing = signature.return_annotation is None or name == "as_a_command"
    assert ("\nReturns:" in doc or "\nYields:" in doc) != gives_nothing


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, thing in PUBLIC.items()
        # The fields of Parameters are described where they stand, and Dirichlet's are PyTorch's.
        if inspect.isclass(thing)
        and not issubclass(thing, Exception)
        and name not in ("Parameters", "Dirichlet")
    ],
)
def test_a_class_documents_all_that_it_is_made_from(name):
    made = PUBLIC[name]
    fields = (
        getattr(made, "model_fields", None)
        or inspect.signature(made if hasattr(made, "_fields") else made.__init__).parameters
    )
    fields = () if made.__init__ is object.__init__ and not hasattr(made, "_fields") else fields
    described = {*listed(made, "Args"), *listed(made, "Attributes"), "self"}
    assert [field for field in fields if field not in described and not field.startswith("_")] == []


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>>" in thing.__doc__])
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torchedu": torchedu, "torch": torch, "Path": Path}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))


def test_the_reference_has_every_public_name_once():
    pages = "".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    assert sorted(re.findall(r"^::: torchedu\.(\w+)$", pages, re.M)) == torchedu.__all__


def test_the_version_is_the_projects():
    assert torchedu.__version__ == metadata.version("torchedu")
