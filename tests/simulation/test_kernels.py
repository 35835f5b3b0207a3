"""The kernels against the tensor code: on a GPU if there is one, and otherwise in Triton's interpreter."""

import ast
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad

import torchedu
from tests.helpers import DATA, EXTREMES, ROOT, SHORT, UNEVEN, build, equal_shares, same
from tests.simulation.test_engines import hard_markets, households
from torchedu import InputError, Model, RelaxedSimulator, SampledSimulator, load_scenario
from torchedu.market import assignment
from torchedu.market.adjoint import prices_and_destinations, table_market
from torchedu.market.demand import UNAVAILABLE
from torchedu.market.implicit import solve
from torchedu.market.solvers import Market
from torchedu.simulation.engines.households import most_applicants
from torchedu.simulation.engines.tensor import cohort_sizes
from torchedu.studies.calibration.anchor import solve_anchor
from torchedu.support.batching import map_tensors, tensors_in

kernels = pytest.importorskip("torchedu.simulation.engines.kernels.engine")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:triton")  # NumPy's, of lanes that are masked
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
ROWS = 64 if DEVICE == "cuda" else 1  # the interpreter takes a third of a second for a small region's year
SMALL = UNEVEN | SHORT | {"households.types": "us-students"}
CROWDED = {"population.initial_occupancy": 1.0, "population.inflow_ratio": 3}
CASES = {
    "uneven": {},
    "closed communities": CROWDED | {"households.temperature": 0.1},
    "stranded": CROWDED | {"market.endogenous_prices": False, "households.moving_cost": 0},
    "nobody can stay": {"population.departure_rate": 1},
    "nobody moves": {"population.departure_rate": 0, "population.initial_occupancy": 1.0},
}


def both_engines(model, years=3, listed=None, seed=5):
    """Each year's states on the kernels and on tensors, from the second's last state."""
    ours, theirs = (SampledSimulator(model, engine=name) for name in ("triton", "tensor"))
    assert ours.engine.name == "triton"
    if listed is not None:
        ours.engine.listed = theirs.engine.listed = listed
    state, draws = theirs.reset(ROWS, seed), torch.Generator().manual_seed(0)
    for _ in range(years):
        action = torch.randn(ROWS, model.num_schools, generator=draws).softmax(1).to(model.amenity)
        before = map_tensors(torch.clone, state)
        found = ours.step(state, action)[0]
        assert same(state, before)
        state = theirs.step(state, action)[0]
        yield found, state


def in_float64(changes, source="contested", **options):
    return Model.build(
        load_scenario(source, changes | {"market.tolerance": 1e-9}), DEVICE, torch.float64, **options
    )


@pytest.mark.parametrize("listed", [True, False], ids=["listed", "tabled"])
@pytest.mark.parametrize("case", CASES)
def test_the_kernels_house_every_household_as_tensors_do(case, listed, monkeypatch):
    stranded, order = [], assignment.sorted_order
    monkeypatch.setattr(assignment, "sorted_order", lambda x: stranded.append(x.shape[1]) or order(x))
    years = list(both_engines(in_float64(SMALL | CASES[case]), 4, listed))
    for found, expected in years:
        assert same(households(found), households(expected))
        torch.testing.assert_close(found.prices, expected.prices, atol=1e-4, rtol=0)
    # The case is what its name says.
    if case == "closed communities":
        assert any((x.vacancies == 0).any() and x.vacancies.any() for _, x in years)
    if case == "stranded":  # the draw for them is the only one that orders a whole cohort there
        assert set(stranded) & {int(cohort_sizes(x).amax(0).sum()) for _, x in years}
    if case == "nobody can stay":
        assert any(not cohort_sizes(x)[:, 0].any() and x.arrivals.all() for _, x in years[:-1])


@pytest.mark.parametrize("listed", [True, False], ids=["listed", "tabled"])
def test_a_queue_of_many_tiles_is_housed_as_on_tensors(listed, monkeypatch):
    queues, shuffle = [], assignment._shuffle
    monkeypatch.setattr(assignment, "_shuffle", lambda *x: queues.append(x[0].shape[1]) or shuffle(*x))
    many = {
        "region.num_communities": 18,
        "region.num_schools": 3,
        "region.capacity": 40,
        "households.temperature": 0.05,
    }
    for found, expected in both_engines(in_float64(many | EXTREMES["growth without prices"]), 2, listed):
        assert same(households(found), households(expected))
    assert max(queues) > 64


@pytest.mark.parametrize("task", ["paper-v1", "displacement-v1"])
def test_a_task_in_float32_is_housed_alike_but_for_rounding(task):
    years = both_engines(Model.of_task(task, DEVICE), 2)
    agrees = [(ours.households.home == theirs.households.home)[:, :-1].all(1) for ours, theirs in years]
    assert torch.cat(agrees).double().mean() > 0.98


def by_income(p, quality):
    usual = torchedu.default_tastes(p, quality)
    bonus = (p.district == 0)[None, :, None] * p.income.log()
    return usual._replace(in_migrant=usual.in_migrant + bonus, entrant=usual.entrant + bonus[:, :, None])


@pytest.mark.parametrize("listed", [True, False], ids=["listed", "tabled"])
def test_a_users_tastes_that_depend_on_income_run_on_the_kernels(listed):
    for found, expected in both_engines(in_float64(SMALL, blocks=torchedu.Blocks(by_income)), 2, listed):
        assert same(households(found), households(expected))


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    folder = tmp_path_factory.mktemp("village")
    rows = (
        "name,quality,enrollment,spending,income,home_value",
        "A,70,30,9000,80000,250000",
        "B,45,55,8000,52000,170000",
    )
    (folder / "schools.csv").write_text("\n".join([*rows, "C,60,12,9900,66000,200000"]))
    (folder / "s.toml").write_text(
        '[region]\nschools = "schools.csv"\nquality_scale = [0, 100]\n[households]\ntypes = "us-students"'
    )
    return solve_anchor(load_scenario(folder / "s.toml"), "cpu")


def test_an_anchored_region_runs_on_the_kernels(village):
    for found, expected in both_engines(in_float64({}, village), 2):
        assert same(households(found), households(expected))
        torch.testing.assert_close(found.prices, expected.prices)


def test_seats_that_bind_clear_by_the_kernel(monkeypatch):
    sizes, clear = [], kernels.clear_table
    monkeypatch.setattr(kernels, "clear_table", lambda *x, **k: sizes.append(x[1].shape[1]) or clear(*x, **k))
    for found, expected in both_engines(
        in_float64(SMALL | {"choice.transfer_cost": 0.2, "choice.seats": 1}), 2
    ):
        assert expected.attendance.cutoffs.max() > 0.1
        torch.testing.assert_close(found.attendance.cutoffs, expected.attendance.cutoffs, atol=1e-6, rtol=0)
        torch.testing.assert_close(found.pupils.number, expected.pupils.number)
    assert 3 in sizes


@pytest.mark.parametrize("source", ["contested", "state-aid-v1", DATA / "format-5" / "city.toml"])
def test_the_relaxed_simulator_finds_the_same_prices(source):
    def last_year(engine):
        make = Model.of_task if source == "state-aid-v1" else Model.build
        simulator = RelaxedSimulator(make(source, DEVICE, engine=engine))
        state = simulator.reset(ROWS)
        for _ in range(2):
            state = simulator.step(state, equal_shares(simulator.model, ROWS))[0]
        return state.prices, state.census

    torch.testing.assert_close(last_year("triton"), last_year("tensor"), rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("communities", [3, 17, 63])
def test_the_kernel_takes_the_steps_of_the_tensor_solver_in_hard_markets(communities):
    market, start = map_tensors(lambda x: x.to(DEVICE), hard_markets(0, max(ROWS, 2), communities, 35))
    found, expected = kernels.clear_table(market, start, 1e-7), solve(market, start, "newton", 1e-7)
    assert found.residual.max() <= 1e-7 and (found.iterations == expected.iterations).double().mean() >= 0.5
    torch.testing.assert_close(found.demand, market.choosers.demand(found.prices))
    torch.testing.assert_close(found.prices, expected.prices, atol=1e-3, rtol=0)


def slack_market(communities, groups):
    """The first community is closed, the second has homes to spare, and the floor is above zero."""
    (table, vacancies, floor), start = hard_markets(3, 2, communities, groups)
    vacancies[:, 0] = 0
    table = table._replace(move=table.move / 3 - 1, stay=table.stay / 3, newcomers=table.newcomers * 0.7)
    table.move[:, 0], vacancies[:, 1] = UNAVAILABLE, 3 * table.headcount()
    table.move[:, 1] -= 2
    return map_tensors(lambda x: x.to(DEVICE), (Market(table, vacancies, floor + 0.1), start))


def settled(tensors, start, passes):
    market = table_market(tensors)
    return prices_and_destinations(market, solve(market, start, "newton", 1e-11), 2, passes)


def some_loss(results):
    return sum((x * torch.arange(x.numel()).view_as(x).to(x).cos()).square().sum() for x in results)


@pytest.mark.parametrize(("communities", "groups"), [(5, 3), (12, 70), (33, 35)])
def test_the_kernels_gradient_in_every_input_is_the_tensor_codes_and_that_of_differences(communities, groups):
    market, start = slack_market(communities, groups)
    inputs = [x.requires_grad_() for x in tensors_in(market)]
    ours, theirs = (settled(inputs, start, passes) for passes in (kernels.PASSES, None))
    assert (ours[0][:, :2] == 0.1).all() and (ours[0][:, 2:] > 0.1).any(1).all()
    torch.testing.assert_close(ours, theirs)
    found = torch.autograd.grad(some_loss(ours), inputs)
    torch.testing.assert_close(found, torch.autograd.grad(some_loss(theirs), inputs), rtol=1e-6, atol=1e-8)

    draws = torch.Generator().manual_seed(0)
    for index, (value, gradient) in enumerate(zip(inputs, found, strict=True)):
        step = 1e-6 * torch.randn(value.shape, generator=draws).to(value) * (value != 0) * (value > -1e8)
        with torch.no_grad():
            nearby = ([*inputs[:index], value + x, *inputs[index + 1 :]] for x in (step, -step))
            above, below = (some_loss(settled(tensors, start, None)) for tensors in nearby)
        assert float((gradient * step).sum()) == pytest.approx(float(above - below) / 2, rel=1e-4)


def test_every_other_derivative_is_right_under_the_kernels():
    market, start = slack_market(5, 3)
    move, *rest = tensors_in(market)

    def derivatives(passes):
        def loss(shift):
            return some_loss(settled([move + shift[:, None], *rest], start, passes))

        at, functional = start.new_zeros(5), torch.autograd.functional
        with forward_ad.dual_level():
            tangent = forward_ad.unpack_dual(
                loss(forward_ad.make_dual(at, at + torch.arange(5).to(at)))
            ).tangent
        batched = functional.jacobian(lambda x: torch.stack([loss(x), x.sum()]), at, vectorize=True)
        return functional.hessian(loss, at), torch.func.grad(loss)(at), tangent, batched

    torch.testing.assert_close(derivatives(kernels.PASSES), derivatives(None))


@pytest.mark.parametrize("kind", ["relaxed", "sampled demography", "seats", "torch.func"])
def test_a_plans_gradient_on_the_kernels_is_that_on_tensors(kind, monkeypatch):
    def gradient(engine):
        seats = {"choice.transfer_cost": 0.2, "choice.seats": 1} if kind == "seats" else {}
        changes = SMALL | CROWDED | seats | {"simulation.horizon": 3, "simulation.burn_in": 1}
        model = Model.build(load_scenario("contested", changes), DEVICE, engine=engine)
        simulator = RelaxedSimulator(model, kind == "sampled demography")

        def total(tilt):
            years = torchedu.simulate(simulator, lambda _: tilt.softmax(0)[None])
            return sum((x.sorting.prices.square().sum() + x.reward.sum()) for x in years)

        tilt = torch.linspace(-0.3, 0.3, 3, device=DEVICE)
        if kind == "torch.func":
            return torch.func.grad(total)(tilt)
        return torch.autograd.grad(total(tilt.requires_grad_()), tilt)[0]

    launched, launch = [], kernels.launch
    monkeypatch.setattr(
        kernels, "launch", lambda kernel, *rest: launched.append(kernel) or launch(kernel, *rest)
    )
    torch.testing.assert_close(gradient("triton"), gradient("tensor"), rtol=2e-3, atol=1e-4)
    assert (kernels.settle_backward in launched) == (kind != "torch.func")


@pytest.mark.parametrize("listed", [True, False], ids=["listed", "tabled"])
def test_a_nan_among_the_tastes_is_reported(listed):
    blocks = torchedu.Blocks(lambda p, quality: torchedu.default_tastes(p, quality * torch.nan))
    with pytest.raises(torchedu.NumericalError, match="NaN or infinity in year 0"):
        list(both_engines(in_float64(SMALL, blocks=blocks), 1, listed))


def test_a_cohort_that_does_not_fit_is_an_error():
    simulator = SampledSimulator(Model.build("paper", DEVICE), engine="triton")
    simulator.engine.cohort, action = 128, equal_shares(simulator.model, 1)
    state = simulator.step(simulator.reset(1), action)[0]
    wanted = int(cohort_sizes(state).sum())
    with pytest.raises(torchedu.NumericalError, match=f"In year 1, {wanted} households .* room for 128"):
        simulator.step(state, action)


@settings(max_examples=15)
@given(st.floats(0, 1), st.floats(0, 4), st.floats(0.2, 1), st.integers(1, 9), st.booleans())
def test_no_year_has_more_applicants_than_the_bound(rate, inflow, occupancy, entry_age, may_depart):
    names = "departure_rate", "inflow_ratio", "initial_occupancy", "entry_age", "entrants_may_depart"
    values = zip(names, (rate, inflow, occupancy, entry_age, may_depart), strict=True)
    model = build({f"population.{name}": x for name, x in values} | {"market.endogenous_prices": False})
    simulator, most = SampledSimulator(model), 0
    state = simulator.reset(16)
    for _ in range(25):
        most = max(most, int(cohort_sizes(state).sum(1).max()))
        state = simulator.step(state, equal_shares(model, 16))[0]
    assert most <= most_applicants(model.parameters) <= 3 * most + 40


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"region.num_communities": 64, "region.capacity": 10}, "up to 63 communities, and there are 64"),
        ({"region.capacity": 400}, "up to 1,024 households a year"),
        ({"market.solver": "fixed-step"}, "only the newton solver"),
    ],
)
def test_beyond_its_limits_the_engine_is_refused_with_the_reason(changes, reason):
    with pytest.raises(InputError, match=reason):
        SampledSimulator(Model.build(load_scenario("paper", changes), DEVICE), engine="triton")


def test_on_a_cpu_the_kernels_need_the_interpreter_and_compiled_is_auto(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(InputError, match="it is for CUDA devices"):
        SampledSimulator(build(), engine="triton")
    assert SampledSimulator(build(), engine="compiled").fused


@pytest.fixture(scope="module")
def compiled():
    variables = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    lines = subprocess.check_output([sys.executable, "-m", "tests.compile_kernels"], cwd=ROOT, env=variables)
    return [json.loads(line) for line in lines.splitlines()]


def jitted(path):
    functions = [node for node in ast.parse(path.read_text()).body if isinstance(node, ast.FunctionDef)]
    return [node for node in functions if any("triton.jit" in ast.unparse(x) for x in node.decorator_list)]


def frozen_loops(function, carried):
    """The variables that a `while` loop changes from round to round, if no compiled loop carries them all."""

    def assigned(node, before=10**6):
        names = (x for x in ast.walk(node) if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store))
        return {name.id for name in names if name.lineno < before}

    for loop in (node for node in ast.walk(function) if isinstance(node, ast.While)):
        changing = assigned(loop) & (assigned(function, loop.lineno) | {x.arg for x in function.args.args})
        if not any(changing <= set(names) for names in carried):
            yield changing


def test_every_kernel_compiles_for_an_h100_and_its_loops_carry_all_that_they_change(compiled):
    (planted, *ours), folder = compiled, Path(kernels.__file__).parent
    functions = [function for path in folder.glob("*.py") for function in jitted(path)]
    launched = {
        x.name for x in functions if f"launch({x.name}," in "".join(map(Path.read_text, folder.glob("*.py")))
    }
    assert {each["kernel"] for each in ours} == launched
    carried = [names for each in ours for names in each["loops"]]
    assert [names for function in functions for names in frozen_loops(function, carried)] == []

    import triton

    if triton.__version__.startswith("3.6"):  # which has the fault
        (function,) = jitted(ROOT / "tests" / "compile_kernels.py")
        assert list(frozen_loops(function, planted["loops"])) == [{"prices", "trial"}]
