"""Every mode of differentiation gives the finite-difference value, or refuses."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional

import torchedu
from tests.helpers import build, equal_shares
from torchedu import RelaxedSimulator, SampledSimulator, discounted_return

GENERATOR = torch.Generator().manual_seed(0)
UTILITY = torch.rand(2, 30, 4, generator=GENERATOR, dtype=torch.float64)
HOME = torch.randint(-1, 4, (2, 30), generator=GENERATOR)


def market(x):
    """Free, floored and closed prices, as a function of four numbers that reach every input."""
    vacancies = torch.tensor([[3.0, 4, 40, 0]], dtype=torch.float64) * (1 + x[1])
    found = torchedu.clear_market(
        UTILITY * (1 + x[0]),
        1 + x[0] * x[1],
        HOME,
        vacancies,
        0.3 + x[2],
        price_floor=0.1 + x[3],
        tolerance=1e-13,
    )
    return found.prices.square().sum() + found.demand[:, 2].sum() / 10


RELAXED = build(
    {
        "simulation.horizon": 3,
        "simulation.burn_in": 1,
        "market.tolerance": 1e-12,
        "population.initial_occupancy": 0.95,
    },
    "contested",
    torch.float64,
)


def relaxed(x):
    simulator = RelaxedSimulator(RELAXED.with_parameters(moving_cost=0.25 + x[0]))
    return discounted_return(simulator, lambda _: x[None].softmax(-1)).sum()


ORIGIN, BASIS = torch.zeros(4, dtype=torch.float64), torch.eye(4, dtype=torch.float64)


def differences(function, step=1e-4):
    return lambda x: torch.stack(
        [(function(x + step * e) - function(x - step * e)) / (2 * step) for e in BASIS]
    )


@pytest.fixture(scope="module", params=[market, relaxed])
def case(request):
    slope = differences(request.param)
    return request.param, slope(ORIGIN), differences(slope)(ORIGIN)


def tangent(function, direction):
    with torch.no_grad(), forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(ORIGIN, direction))).tangent


FIRST = {
    "backward": lambda f: functional.jacobian(f, ORIGIN),
    "batched backward": lambda f: functional.jacobian(f, ORIGIN, vectorize=True),
    "a tangent under no_grad": lambda f: torch.stack([tangent(f, e) for e in BASIS]),
    "functional.jvp": lambda f: torch.stack([functional.jvp(f, ORIGIN, e)[1] for e in BASIS]),
    "grad": lambda f: func.grad(f)(ORIGIN),
    "jacrev": lambda f: func.jacrev(f)(ORIGIN),
    "jacfwd": lambda f: func.jacfwd(f)(ORIGIN),
}
SECOND = {
    "functional.hessian": lambda f: functional.hessian(f, ORIGIN),
    "functional.hvp": lambda f: torch.stack([functional.hvp(f, ORIGIN, e)[1] for e in BASIS]),
    "func.hessian": lambda f: func.hessian(f)(ORIGIN),
    "reverse over reverse": lambda f: func.jacrev(func.jacrev(f))(ORIGIN),
    "reverse over forward": lambda f: func.jacrev(func.jacfwd(f))(ORIGIN),
    "forward over forward": lambda f: func.jacfwd(func.jacfwd(f))(ORIGIN),
}


@pytest.mark.parametrize("mode", FIRST)
def test_first_derivatives_agree_with_finite_differences(case, mode):
    function, slope, _ = case
    torch.testing.assert_close(FIRST[mode](function), slope, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("mode", SECOND)
def test_second_derivatives_agree_with_finite_differences(case, mode):
    function, _, curvature = case
    torch.testing.assert_close(SECOND[mode](function), curvature, rtol=1e-4, atol=1e-5)


def test_vmap_clears_each_market_and_differentiates_it():
    points = 0.05 * torch.rand(3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    torch.testing.assert_close(func.vmap(market)(points), torch.stack([market(x) for x in points]))
    expected = torch.stack([differences(market)(x) for x in points])
    torch.testing.assert_close(func.vmap(func.grad(market))(points), expected, rtol=1e-5, atol=1e-7)
    with pytest.raises(torchedu.InputError, match="temperature"):
        func.vmap(market)(points - 0.31 * BASIS[2] * BASIS[0, :3, None] * 2)


@pytest.mark.parametrize("transform", [func.jacrev, func.jacfwd])
def test_a_third_derivative_is_refused(transform):
    with pytest.raises(RuntimeError, match="no more"):
        transform(transform(transform(market)))(ORIGIN)


def test_what_if_does_not_depend_on_the_callers_grad_mode():
    expected = torchedu.what_if(RELAXED.scenario, "funding", "School 2").derivative
    assert expected.prices.abs().max() > 1e-3
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            torch.testing.assert_close(
                torchedu.what_if(RELAXED.scenario, "funding", "School 2").derivative, expected
            )


def test_a_gradient_through_sampled_sorting_comes_with_a_warning():
    simulator, action = SampledSimulator(RELAXED), equal_shares(RELAXED, 1).requires_grad_()
    state, first = simulator.step(simulator.reset(1), action)
    torch.autograd.grad(first.reward, action, retain_graph=True)  # nobody has responded yet, so this is whole
    with pytest.warns(torchedu.GradientWarning, match="RelaxedSimulator"):
        simulator.step(state, action)[1].reward.backward()


def test_a_gradient_through_lookahead_is_refused():
    budget = torch.tensor(100.0, requires_grad=True)
    simulator = RelaxedSimulator(RELAXED.with_parameters(budget=budget))
    total = discounted_return(simulator, torchedu.load_policy("lookahead", RELAXED))
    with pytest.raises(RuntimeError, match="lookahead"):
        total.backward()


def test_sampled_demography_refuses_a_second_derivative():
    simulator = RelaxedSimulator(RELAXED, sampled_demography=True)
    with pytest.raises(RuntimeError, match="no more"):
        functional.hessian(
            lambda x: discounted_return(simulator, lambda _: x[None].softmax(-1)).sum(), ORIGIN
        )
