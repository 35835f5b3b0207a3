"""The census: households counted by stage, community and trait.

Both simulators produce it, and schools, observations and metrics need nothing else. It is a tensor
[B, 3, M, Y + E]: the last dimension counts each household once by income and once more by ability.
"""

from typing import NamedTuple

from torch import Tensor

from torchedu.batching import indicator
from torchedu.simulation.model import CONTINUING, ENTRANTS, Model

# Fewer households than this are none at all; the relaxed model's masses are never exactly zero.
NOBODY = 1e-6


class Group(NamedTuple):
    """Some households in each place: their number, and their sums of relative income and of ability."""

    number: Tensor
    income: Tensor
    ability: Tensor

    def mean_income(self) -> Tensor:
        """Over the mean of the household types; zero where there is nobody."""
        return self.income / self.number.clamp_min(NOBODY)

    def mean_ability(self) -> Tensor:
        return self.ability / self.number.clamp_min(NOBODY)


def summarise(model: Model, counts: Tensor) -> Group:
    """The totals [...] of census rows [..., Y + E]."""
    return Group(*(counts @ model.trait_values.T).unbind(-1))


def pupils_by_school(model: Model, census: Tensor) -> Tensor:
    """[B, K, Y + E]."""
    return model.catchment @ (census[:, CONTINUING] + census[:, ENTRANTS])


def vacant_units(model: Model, census: Tensor) -> Tensor:
    """[B, M]."""
    return model.capacity - census.sum(1)[..., model.num_incomes :].sum(2)


def count_households(
    model: Model, layers: int, layer: Tensor, home: Tensor, income: Tensor, ability: Tensor
) -> Tensor:
    """Count households [B, N] into [B, layers, M, Y + E]. Those whose home is M are left out."""
    places, traits = model.num_communities + 1, model.trait_values.shape[1]
    counts = model.amenity.new_zeros(len(home), layers * places * traits)
    row = home.int().add_(layer, alpha=places).mul_(traits)
    # Sums of ones are exact, so this is deterministic on CUDA too.
    ones = counts.new_ones(()).expand(home.shape)
    counts.scatter_add_(1, (row + income).long(), ones)
    counts[:, model.num_incomes :].scatter_add_(1, (row + ability).long(), ones)
    return counts.view(-1, layers, places, traits)[:, :, :-1]


def stage_of(model: Model, age: Tensor) -> Tensor:
    population = model.scenario.population
    enrolled = indicator(Tensor.ge_, age, population.entry_age) - indicator(
        Tensor.ge_, age, population.leaving_age
    )
    return enrolled.add_(indicator(Tensor.eq_, age, population.entry_age))
