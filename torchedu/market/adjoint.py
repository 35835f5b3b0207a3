"""Equilibrium prices and destinations for a table of choosers, with a hand-written backward pass.

`differentiable_prices` is right in every mode, but a gradient through it goes three times through demand.
Nearly every gradient is a plain backward pass, and for that the chain rule is written out here, once. Any
other derivative takes the general way, and a test holds the two equal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchedu.market.demand import Choices, ChooserTable
from torchedu.market.implicit import differentiable_prices, price_solver
from torchedu.market.solvers import Market, Solution
from torchedu.support.batching import map_tensors, tensors_in, with_tensors
from torchedu.support.derivatives import is_tracked, is_transformed
from torchedu.support.devices import at_full_precision


class Passes(NamedTuple):
    """An engine's own code for the two passes, in markets of up to `most_places`."""

    destinations: Callable[[ChooserTable, Tensor], Tensor]  # at some prices
    backward: Callable[[Market, Solution, Tensor, Tensor], Sequence[Tensor]]  # as `_backward`
    most_places: int


def prices_and_destinations(
    market: Market, solution: Solution, order: int, passes: Passes | None = None
) -> tuple[Tensor, Tensor]:
    """The prices [B, M] and the table's destinations [B, M, G], with `order` right derivatives."""
    tensors = tensors_in(market)
    passes = passes if passes and market.floor.shape[1] <= passes.most_places else None
    if torch.compiler.is_compiling() or not (passes or is_tracked(market)) or is_transformed(tensors):
        return _in_every_mode(market, solution, order)
    table: Any = map_tensors(Tensor.detach, market.choosers)
    if passes:
        choices, destinations = None, passes.destinations(table, solution.prices)
    else:
        choices = table.choices(solution.prices)
        destinations = table.destinations(choices)
    return _Settled.apply(_Found(solution, choices, destinations, order, passes), *tensors)


def _in_every_mode(market: Market, solution: Solution, order: int) -> tuple[Tensor, Tensor]:
    table: Any = market.choosers
    prices = differentiable_prices(market, solution, order)
    return prices, table.destinations(table.choices(prices))


@dataclass
class _Found:
    """The solved market, wrapped so that autograd does not take its tensors for inputs."""

    solution: Solution
    choices: Choices | None
    destinations: Tensor
    order: int
    passes: Passes | None


class _Settled(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(found: _Found, *market: Tensor) -> tuple[Tensor, Tensor]:
        return found.solution.prices.clone(), found.destinations.detach()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        found, *market = inputs
        saved = table_market(market), found.solution, found.choices
        context.order, context.passes = found.order, found.passes
        context.layout = map_tensors(lambda _: 0, saved)
        context.save_for_backward(*tensors_in(saved))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        market, solution, choices = with_tensors(context.layout, context.saved_tensors)
        wanted = context.needs_input_grad[1:]
        if not torch.is_grad_enabled():
            if context.passes and not is_transformed(list(gradients)):
                return None, *context.passes.backward(market, solution, *gradients)
            choices = choices or market.choosers.choices(solution.prices)
            return None, *_backward(market, solution, choices, table_market(wanted), *gradients)
        # A derivative of this derivative may follow. Views keep apart inputs that depend on one another.
        inputs = [x.view_as(x) for x in tensors_in(market)]
        outputs = _in_every_mode(table_market(inputs), solution, context.order)
        tracked = [x for x, is_wanted in zip(inputs, wanted, strict=True) if is_wanted]
        found = iter(torch.autograd.grad(outputs, tracked, gradients, create_graph=True, allow_unused=True))
        return None, *(next(found) if is_wanted else None for is_wanted in wanted)


def table_market(tensors: Any) -> Market:
    """The inverse of `tensors_in`, for a market whose choosers are a table."""
    return Market(ChooserTable(*tensors[:5]), *tensors[5:])


@at_full_precision
def _backward(
    market: Market,
    solution: Solution,
    choices: Choices,
    wanted: Any,
    of_prices: Tensor,
    of_destinations: Tensor,
) -> tuple[Tensor | None, ...]:
    """The gradient in each of the market's tensors, from those in its two results."""
    table: Any = market.choosers
    sloped = choices.share * table.slope[:, None]

    def in_prices(through: _Gradients) -> Tensor:
        return of_prices - (through.odds * sloped).sum(2)

    # Free prices move so as to keep demand at the vacancies, which passes their gradient on to demand.
    free, solve = price_solver(market, solution, choices)
    of_demand = solve(in_prices(_through_choices(choices, of_destinations)))
    through = _through_choices(choices, of_destinations, of_demand[..., None])
    of_move = through.odds * choices.share
    return (
        of_move,
        through.stay,
        -(of_move * solution.prices[..., None]).sum(1) if wanted.choosers.slope else None,
        torch.addcmul(of_destinations, through.seekers, choices.scale),
        through.drawing.squeeze(1),
        -of_demand,
        in_prices(through) * ~free if wanted.floor else None,
    )


class _Gradients(NamedTuple):
    odds: Tensor  # in the odds of moving
    stay: Tensor  # in the logits of staying
    seekers: Tensor
    drawing: Tensor


def _through_choices(
    choices: Choices, of_destinations: Tensor, of_demand: Tensor | None = None
) -> _Gradients:
    """The chain rule through the two results below, at fixed prices.

    destinations = residents - seekers + share x drawing
    demand = the sum over groups of share x (drawing - seekers)
    """
    share, stay_odds, scale, seekers, drawing = choices
    of_arriving = of_destinations if of_demand is None else of_destinations + of_demand
    of_drawing = (of_arriving * share).sum(1, keepdim=True)
    of_seekers, of_share = of_drawing - of_destinations, of_arriving * drawing
    if of_demand is not None:
        of_seekers = torch.addcmul(of_seekers, of_demand, share, value=-1)
        of_share = torch.addcmul(of_share, of_demand, seekers, value=-1)
    # seekers = residents / (1 - share + stay_odds), and both odds are against the sum that the softmax takes.
    through_scale = (of_seekers * seekers).mul_(scale)
    of_share.add_(through_scale)
    of_stay = through_scale.mul_(stay_odds).neg_()
    of_total = torch.addcmul(of_stay, of_share, share).sum(1, keepdim=True)
    return _Gradients(of_share.sub_(of_total), of_stay, of_seekers, of_drawing)
