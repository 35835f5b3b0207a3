import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from tests import reference
from torchedu import ConvergenceWarning, InputError, clear_market
from torchedu.market.demand import ChooserTable


def random_market(seed, batch=3, households=40, communities=6):
    """The last community is closed and the first is slack, so free, floored and closed prices mix."""
    generator = torch.Generator().manual_seed(seed)
    utility = torch.rand(batch, households, communities, generator=generator, dtype=torch.float64)
    utility += torch.linspace(0, 1, communities)
    sensitivity = 0.2 + torch.rand(batch, households, generator=generator, dtype=torch.float64)
    home = torch.randint(communities, (batch, households), generator=generator)
    home[:, ::2] = -1
    vacancies = (
        (1 + torch.rand(batch, communities, generator=generator, dtype=torch.float64)) * households / 20
    )
    vacancies[:, 0], vacancies[:, -1] = households, 0
    return utility, sensitivity, home, vacancies


@pytest.mark.parametrize("solver", ["newton", "fixed-step"])
@pytest.mark.parametrize("floor", [0.0, 0.3])
def test_prices_minimise_the_papers_potential_as_scipy_does(solver, floor):
    market = random_market(0)
    found = clear_market(*market, price_floor=floor, solver=solver, tolerance=1e-7)
    assert found.converged.all()
    for row in range(3):
        plain = [tensor[row].numpy() for tensor in market]
        outside = minimize(
            lambda prices, plain=plain: reference.potential(prices, *plain, 0.25)[:2],
            np.full(6, floor),
            jac=True,
            bounds=[(floor, None)] * 6,
            options={"ftol": 1e-15, "gtol": 1e-9},
        )
        np.testing.assert_allclose(found.prices[row], outside.x, atol=1e-5)
        assert (outside.x > floor + 0.1).sum() >= 3


@given(
    st.integers(0, 10**6), st.sampled_from([0.02, 0.25, 10]), st.sampled_from([torch.float32, torch.float64])
)
def test_demand_fits_supply_and_only_full_communities_carry_a_premium(seed, temperature, dtype):
    utility, sensitivity, home, vacancies = random_market(seed)
    found = clear_market(utility.to(dtype), sensitivity, home, vacancies, temperature)
    assert found.converged.all() and (found.prices >= 0).all()
    assert (found.demand <= vacancies + 2e-3).all()
    assert ((vacancies - found.demand)[found.prices > 1e-3] < 2e-3).all()


def test_a_weight_stands_for_that_many_households_and_zero_is_padding():
    utility, sensitivity, home, vacancies = random_market(1)
    counts = torch.arange(40) % 3
    repeated = (tensor.repeat_interleave(counts, 1) for tensor in (utility, sensitivity, home))
    weighted = clear_market(utility, sensitivity, home, vacancies, weights=counts.expand(3, -1))
    torch.testing.assert_close(weighted.prices, clear_market(*repeated, vacancies).prices)


def test_a_warm_start_at_the_answer_needs_no_iteration():
    market = random_market(2)
    cold = clear_market(*market)
    assert cold.iterations.min() > 0
    assert clear_market(*market, initial_prices=cold.prices).iterations.max() == 0


def test_convergence_is_reported_for_each_market_and_failure_is_loud():
    utility, sensitivity, home, vacancies = random_market(3)
    vacancies[0] = 100
    with pytest.warns(ConvergenceWarning, match="2 of 3"):
        found = clear_market(utility, sensitivity, home, vacancies, max_iterations=1)
    assert found.converged.tolist() == [True, False, False]


def test_a_table_of_choosers_has_the_demand_and_hessian_of_the_households_in_it():
    torch.manual_seed(0)
    stay, slope, prices = (
        torch.randn(1, 4, 3).double(),
        torch.rand(1, 3).double() + 0.5,
        torch.rand(1, 4).double(),
    )
    table = ChooserTable(stay - 0.4, stay, slope, torch.ones(1, 4, 3).double(), torch.ones(1, 3).double())
    group, home = np.tile(np.arange(3), 5), np.repeat(np.arange(-1, 4), 3)
    utility = stay[0].T.numpy()[group] - 0.4 * (home[:, None] != np.arange(4))
    value, gradient, _ = reference.potential(
        prices[0].numpy(), utility, slope[0].numpy()[group], home, np.ones(4), 1
    )
    response = table.respond(prices)
    np.testing.assert_allclose(response.demand[0], 1 - gradient)
    np.testing.assert_allclose(response.surplus + prices.sum(), value)
    torch.testing.assert_close(
        response.hessian[0], -torch.autograd.functional.jacobian(table.demand, prices)[0, :, 0]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"utility": torch.full((3, 40, 6), torch.nan)}, "NaN"),
        ({"price_sensitivity": torch.zeros(3, 40)}, "price_sensitivity should be positive"),
        ({"home": torch.full((3, 40), 6)}, "home should lie"),
        ({"vacancies": torch.ones(3, 6)}, "outnumber"),
        ({"vacancies": torch.ones(3, 5)}, "vacancies should have shape"),
        ({"temperature": 0.0}, "temperature"),
        ({"solver": "magic"}, "solver should be"),
    ],
)
def test_bad_markets_are_refused_with_the_cause(change, message):
    arguments = dict(
        zip(["utility", "price_sensitivity", "home", "vacancies"], random_market(0), strict=True)
    )
    with pytest.raises(InputError, match=message):
        clear_market(**arguments | change)


def differentiable_inputs():
    utility, sensitivity, home, vacancies = random_market(4, batch=2, households=8, communities=4)
    scalars = torch.tensor([0.3, 0.5]).double(), torch.tensor(0.1).double()
    return home, [
        x.requires_grad_()
        for x in (utility, sensitivity, torch.ones(2, 8).double(), vacancies[:, :-1], *scalars)
    ]


def implicit(home, utility, sensitivity, weights, open_vacancies, temperature, floor):
    vacancies = torch.nn.functional.pad(open_vacancies, (0, 1))
    return clear_market(
        utility,
        sensitivity,
        home,
        vacancies,
        temperature,
        price_floor=floor,
        weights=weights,
        tolerance=1e-13,
    )[:2]


def test_gradcheck_with_free_floored_and_closed_communities():
    home, inputs = differentiable_inputs()
    prices = implicit(home, *inputs)[0]
    assert (prices[:, [0, 3]] == inputs[-1]).all() and (prices[:, 1:3] > 0.15).all()
    assert torch.autograd.gradcheck(lambda *x: implicit(home, *x), inputs, check_forward_ad=True)


def test_implicit_gradients_agree_with_unrolling_algorithm_1():
    home, inputs = differentiable_inputs()
    utility, sensitivity, weights, vacancies, temperature, floor = inputs
    moving, prices = home[..., None] != torch.arange(4), floor.expand(2, 4)
    for _ in range(600):
        value = (utility - sensitivity[..., None] * prices[:, None] * moving) / temperature[:, None, None]
        choice = value.masked_fill(moving & (torch.arange(4) == 3), -torch.inf).softmax(2)
        excess = (choice * moving * weights[..., None]).sum(1)[:, :3] - vacancies
        prices = torch.maximum(prices + 0.25 * torch.nn.functional.pad(excess, (0, 1), value=-1), floor)
    probe = torch.arange(8.0).view(2, 4)
    unrolled = torch.autograd.grad((prices * probe).sum(), inputs)
    torch.testing.assert_close(
        torch.autograd.grad((implicit(home, *inputs)[0] * probe).sum(), inputs), unrolled
    )


def test_backward_memory_does_not_grow_with_iterations():
    def saved(**options):
        utility, *rest = random_market(5)
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            iterations = clear_market(utility.requires_grad_(), *rest, **options).iterations.max()
        return sum(sizes), iterations

    (few_bytes, few), (many_bytes, many) = saved(), saved(solver="fixed-step")
    assert many > 10 * few and many_bytes == few_bytes


def test_where_nobody_can_stay_the_lowest_prices_are_taken_and_gradients_are_finite():
    utility = torch.tensor([[[1.0, 0.0]] * 4], dtype=torch.float64, requires_grad=True)
    start = torch.tensor([[7.0, 5.0]])
    found = clear_market(
        utility, torch.ones(1, 4), torch.full((1, 4), -1), torch.tensor([[2.0, 2.0]]), initial_prices=start
    )
    torch.testing.assert_close(found.prices, torch.tensor([[1.0, 0.0]]).double())
    found.prices.sum().backward()
    torch.testing.assert_close(utility.grad, torch.tensor([[[0.25, -0.25]] * 4]).double())


def test_clear_market_compiles_as_one_graph_in_a_users_model():
    utility = torch.rand(1, 4, 2, generator=torch.Generator().manual_seed(0)).requires_grad_()
    others = torch.ones(1, 4), torch.full((1, 4), -1), torch.tensor([[1.0, 3.5]])
    compiled = torch.compile(clear_market, fullgraph=True, backend="eager")
    prices = [clear(utility, *others).prices for clear in (compiled, clear_market)]
    assert prices[0].max() > 0
    torch.testing.assert_close(*((x, *torch.autograd.grad(x.sum(), utility)) for x in prices))
