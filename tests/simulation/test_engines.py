"""An episode is the same on either engine, at any batch size and under the caller's precision settings."""

import sys

import numba
import numpy as np
import pytest
import torch

import torchedu
from tests.helpers import EXTREMES, SHORT, TABLED, build, equal_shares, same
from tests.own_blocks import OWN
from torchedu import InputError, Model, RelaxedSimulator, SampledSimulator, load_scenario
from torchedu.market.demand import UNAVAILABLE, ChooserTable
from torchedu.market.implicit import solve
from torchedu.market.solvers import Market
from torchedu.policies import rules
from torchedu.simulation.engines import relaxed, selection, tensor
from torchedu.simulation.engines.fused import engine, jit
from torchedu.support.batching import take_rows

MANY = {"region.num_communities": 60, "region.num_schools": 9, "government.budget": 500}
CASES = {
    **{
        name: EXTREMES[name]
        for name in ("hot", "empty", "full", "nobody leaves", "most leave", "capacity one")
    },
    "no prices": EXTREMES["growth without prices"],
    "tabled": TABLED,
    "tabled and full": {**TABLED, "population.initial_occupancy": 1.0},
    "tabled without prices": {**TABLED, **EXTREMES["growth without prices"]},
    "many communities": MANY,
    "many communities, tabled": {**MANY, "region.capacity": 150, "households.types": "us-students"},
}


def last_state(simulator, episodes, years=10):
    state, policy = simulator.reset(episodes), rules.compensatory(simulator.model)
    for _ in range(years):
        state, _ = simulator.step(state, policy(torchedu.observe(simulator.model, state)))
    return state


def households(state):
    return tuple(field[:, :-1] for field in state.households), state.census, state.arrivals


@pytest.mark.parametrize("case", [*CASES, "own blocks", "own blocks, tabled"])
def test_both_engines_house_every_household_alike(case, monkeypatch):
    overrides = CASES.get(case, TABLED if "tabled" in case else {})
    scenario = load_scenario("contested", {**overrides, "market.tolerance": 1e-9})
    model = Model.build(scenario, dtype=torch.float64, blocks=None if case in CASES else OWN)
    plain, fused = SampledSimulator(model, engine="tensor"), SampledSimulator(model, engine="fused")
    assert plain.engine.listed == fused.engine.listed == ("tabled" not in case)
    expected, handed_back, sort_rows = last_state(plain, 4), [], tensor.TensorEngine._sort_rows
    monkeypatch.setattr(
        tensor.TensorEngine, "_sort_rows", lambda *a: handed_back.append(len(a[2].year)) or sort_rows(*a)
    )
    state = last_state(fused, 4)
    assert same(households(state), households(expected)) and sum(handed_back) <= 8
    torch.testing.assert_close(state.prices, expected.prices, atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["tensor", "fused"])
@pytest.mark.parametrize("capacity", [100, 600, 640], ids=["listed", "near the threshold", "tabled"])
def test_an_episode_does_not_depend_on_its_batch_or_its_chunk(name, capacity, monkeypatch):
    model = build({"region.capacity": capacity, "government.budget": capacity}, "contested")
    alone = last_state(SampledSimulator(model, engine=name), [0])
    monkeypatch.setattr(tensor, "_BYTES_PER_CPU_CHUNK", 7_000_000)
    together = last_state(SampledSimulator(model, engine=name), 16)
    assert same(households(take_rows(together, torch.tensor([0]))), households(alone))


def test_the_engine_is_chosen_from_the_scenario_the_argument_or_the_variable(monkeypatch):
    model, slow = build(), build({"market.solver": "fixed-step"})
    assert SampledSimulator(model).fused and not SampledSimulator(slow).fused
    with pytest.raises(InputError, match="only the newton solver"):
        SampledSimulator(slow, engine="fused")
    monkeypatch.setenv("TORCHEDU_ENGINE", "tensor")
    assert not torchedu.EducationEnv().simulator.fused
    assert RelaxedSimulator(build(), sampled_demography=True).engine.sampled.name == "tensor"
    monkeypatch.setenv("TORCHEDU_ENGINE", "steam")
    with pytest.raises(InputError, match="TORCHEDU_ENGINE should be"):
        build()


@pytest.mark.parametrize(
    "make",
    [
        SampledSimulator,
        lambda m: SampledSimulator(m, False),
        RelaxedSimulator,
        lambda m: RelaxedSimulator(m, True),
    ],
)
def test_every_engine_runs_the_one_year(make, monkeypatch):
    monkeypatch.setattr("torchedu.simulation.stages.teach.adjust", lambda *_: sys.exit("taught"))
    with pytest.raises(SystemExit, match="taught"):
        last_state(make(build(SHORT)), 1)


@pytest.mark.parametrize("make", [SampledSimulator, lambda m: SampledSimulator(m, False), RelaxedSimulator])
def test_autocast_and_matmul_precision_change_no_count(make):
    simulator = make(build(TABLED))
    expected = torchedu.observe(simulator.model, last_state(simulator, 2, 4))
    with torch.autocast("cpu", torch.bfloat16):
        assert same(torchedu.observe(simulator.model, last_state(simulator, 2, 4)), expected)
    torch.set_float32_matmul_precision("medium")
    try:
        coarse = torchedu.observe(simulator.model, last_state(simulator, 2, 1))
    finally:
        torch.set_float32_matmul_precision("highest")
    exact = torchedu.observe(simulator.model, last_state(simulator, 2, 1))
    torch.testing.assert_close(coarse["enrollment"].sum(1), exact["enrollment"].sum(1), rtol=1e-6, atol=0)


def test_a_coarse_action_is_refused_with_its_real_sum():
    simulator = SampledSimulator(build())
    with pytest.raises(InputError, match="sums to 1.00195.*bfloat16"):
        simulator.step(simulator.reset(1), torch.tensor([[1 / 3, 1 / 3, 1 / 3, 0]]).bfloat16())


def test_the_fused_loops_exponential_is_numpys():
    inside = np.random.default_rng(0).uniform(-1, 1, 4000) * np.repeat([1e-9, 1, 30, 700], 1000)
    values = np.r_[inside, 0, -720, UNAVAILABLE, -np.inf, 720, np.inf, np.nan]
    numba.njit(lambda x: jit.exp_in_place(x))(values)
    np.testing.assert_allclose(values[:2000], np.exp(inside[:2000]), rtol=1e-15)
    np.testing.assert_allclose(values[:4000], np.exp(inside), rtol=1e-13)
    np.testing.assert_array_equal(values[4000:], [1, 0, 0, 0, np.inf, np.inf, np.nan])


def test_without_its_compiler_the_simulator_says_so_and_uses_tensors(monkeypatch):
    monkeypatch.setitem(sys.modules, engine.__name__, None)
    monkeypatch.setattr(selection, "load_fused", selection.load_fused.__wrapped__)
    with pytest.warns(UserWarning, match="slower tensor code"):
        simulator = SampledSimulator(build(SHORT))
    assert (
        not simulator.fused
        and simulator.step(simulator.reset(1), equal_shares(simulator.model, 1))[1].reward > 0
    )


def hard_markets(seed, rows, communities, groups=12):
    """Strong and uneven tastes, places of very different sizes, and a start far from the equilibrium."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(rows, *shape, generator=generator, dtype=torch.float64)

    stay = 4 * normal(communities, 1) + 2 * normal(communities, groups)
    stay, size = stay - stay.amax(1, keepdim=True), (1.5 * normal(communities)).exp()
    newcomers = 0.9 * size.sum(1, keepdim=True) * normal(groups).softmax(1)
    table = ChooserTable(
        stay - 2, stay, normal(groups).exp(), size[..., None] * normal(communities, groups).abs(), newcomers
    )
    return Market(table, size, torch.zeros_like(size)), 10 * normal(communities).abs()


@pytest.mark.parametrize(
    ("rows", "communities"), [(300, 12), (100, 60)], ids=["dense", "conjugate gradients"]
)
def test_the_fused_solver_clears_hard_markets_alone(rows, communities):
    market, start = hard_markets(0, rows, communities)
    solution = engine.clear_table(market, start, 1e-7)
    cleared = solution.residual <= 1e-7
    spare = (market.vacancies - market.choosers.demand(solution.prices))[cleared]
    assert cleared.double().mean() >= 0.99
    # It takes the steps of the solver on tensors.
    assert (solution.iterations == solve(market, start, "newton", 1e-7).iterations).double().mean() > 0.8
    assert spare.min() > -1e-6 and spare[solution.prices[cleared] > 1e-6].max() < 1e-6


def test_only_the_markets_that_the_fused_solver_left_are_cleared_again(monkeypatch):
    (market, start), redone, find = hard_markets(1, 4, 12), [], relaxed.find_prices
    market.choosers.residents[2] = 0  # which the fused solver leaves to the other
    monkeypatch.setattr(relaxed, "find_prices", lambda *given: redone.append(len(given[2])) or find(*given))
    model = Model.build("paper", dtype=torch.float64)
    assert RelaxedSimulator(model).engine.solve(model.parameters, market, start).residual.max() < 1e-6
    assert redone == [1]
