import contextlib
import os

import pytest
import torch
from hypothesis import settings

import torchedu
from tests.helpers import SHORT, STARTER, write_towns
from tests.programs import start_chromium

if not torch.cuda.is_available():  # before anything has imported Triton
    os.environ["TRITON_INTERPRET"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def short():
    return torchedu.load_scenario("paper", SHORT)


@pytest.fixture(scope="session")
def trained(short, tmp_path_factory):
    return torchedu.train(
        short, tmp_path_factory.mktemp("trained"), torchedu.PPOSettings(steps=64, epochs=1), device="cpu"
    )


@pytest.fixture(scope="session")
def anchored():
    return torchedu.anchor(STARTER / "scenario.toml", device="cpu").scenario


@pytest.fixture(scope="session")
def state(tmp_path_factory):
    """An anchored aid region of eight unequal towns."""
    return torchedu.anchor(write_towns(tmp_path_factory.mktemp("state")), device="cpu").scenario


@pytest.fixture
def gpu(monkeypatch):
    """A real one if there is one, and otherwise the stand-in, which counts."""
    from tests.stand_in_gpu import stand_in_gpu

    monkeypatch.setattr("torchedu.simulation.engines.selection._verdicts", {})
    stand_in = contextlib.nullcontext() if torch.cuda.is_available() else stand_in_gpu()
    with torch.random.fork_rng([]), stand_in as watched:
        yield watched
        monkeypatch.undo()  # first, as a test may have patched the stand-in's own patches


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    downloads = tmp_path_factory.mktemp("downloads")
    with start_chromium(downloads) as driver:
        driver.downloads = downloads
        yield driver


@pytest.fixture(scope="session", autouse=True)
def engine_whatever_ran_before():
    """The engine "auto" looks at what has been compiled, which depends on the order of the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchedu.simulation.engines.fused.engine.is_built", lambda loop: True)
        yield
