"""The joint table of household types: presets, and the share of each income in each community."""

import functools
from importlib import resources

import numpy as np

from torchedu.errors import InputError
from torchedu.scenario.gaps import fill_gaps
from torchedu.scenario.schema import Scenario, TypeTable

PRESETS = {
    "paper": "a stand-in for the paper's survey, which is not public",
    "us-students": "7,430 US students (Altonji, Elder and Taber 2005)",
}


@functools.cache
def preset(name: str) -> TypeTable:
    return TypeTable.model_validate_json((resources.files(__package__) / "data" / f"{name}.json").read_text())


def describe_types(scenario: Scenario) -> str:
    types = scenario.households.types
    return f"'{types}', {PRESETS[types]}" if isinstance(types, str) else "the scenario's own records"


def joint_shares(table: TypeTable) -> np.ndarray:
    """The share of each type, [income, education, ability]."""
    weights = np.reshape(table.weights, (len(table.income), len(table.education), len(table.ability)))
    return weights / weights.sum()


def traits_given_income(table: TypeTable) -> np.ndarray:
    """[income, education, ability] shares within each income. An income that nobody has takes everyone's."""
    joint = joint_shares(table)
    given = np.where(joint.sum((1, 2), keepdims=True) > 0, joint, joint.sum(0))
    return given / given.sum((1, 2), keepdims=True)


def type_table(scenario: Scenario) -> TypeTable:
    """The scenario's types, with incomes in the scenario's money."""
    types, mean_income = scenario.households.types, scenario.households.mean_income
    table = preset(types) if isinstance(types, str) else types
    if mean_income is None and isinstance(types, str) and scenario.region.income is not None:
        mean_income = float(np.average(fill_gaps(scenario.region).income, weights=scenario.region.capacity))
    if mean_income is None:
        return table
    scale = mean_income / float(joint_shares(table).sum((1, 2)) @ table.income)
    return table.model_copy(update={"income": tuple(level * scale for level in table.income)})


def with_two_educations(table: TypeTable) -> TypeTable:
    """Each level of education shared between the lowest and the highest, so that its mean is kept.

    Its covariance with income and with ability is kept too. Tastes are linear in education, so where they
    differ little between the two ends, the region responds as it does with every level.
    """
    levels, joint = np.array(table.education), joint_shares(table)
    upper = (levels - levels.min()) / (np.ptp(levels) or 1)
    weights = np.einsum("yze,nz->yne", joint, np.stack([1 - upper, upper]))
    ends = (float(levels.min()), float(levels.max()))
    return table.model_copy(update={"education": ends, "weights": tuple(weights.ravel().tolist())})


def initial_income_shares(scenario: Scenario, table: TypeTable) -> np.ndarray:
    """Each community's income distribution at year 0, [M, income].

    Where the region gives incomes, the regional shares are tilted by a power of income until the
    community's mean matches, which keeps a lognormal's spread.
    """
    regional = joint_shares(table).sum((1, 2))
    if scenario.region.income is None:
        return np.tile(regional, (scenario.num_communities, 1))
    levels, targets = np.array(table.income), fill_gaps(scenario.region).income
    highest = levels[regional > 0][-1]
    require_reachable(scenario, levels[regional > 0], targets)
    log_level = np.log(levels / highest)
    low, high = np.full(len(targets), -200.0), np.full(len(targets), 200.0)
    for _ in range(60):
        power = (low + high) / 2
        exponent = np.where(regional > 0, power[:, None] * log_level, -np.inf)
        shares = regional * np.exp(exponent - exponent.max(1, keepdims=True))
        shares /= shares.sum(1, keepdims=True)
        too_poor = shares @ levels < targets
        low, high = np.where(too_poor, power, low), np.where(too_poor, high, power)
    return shares


def require_reachable(scenario: Scenario, levels: np.ndarray, incomes: np.ndarray) -> None:
    """Refuse the communities' mean `incomes` if no mix of the types' income `levels` could give them."""
    lowest, highest = levels[[0, -1]]
    for name, income in zip(scenario.region.community_names, incomes, strict=True):
        if not lowest * (1 - 1e-9) <= income <= highest * (1 + 1e-9):
            raise InputError(
                f"Community '{name}' has income {income:,.6g}, outside the household types' range of "
                f"{lowest:,.6g} to {highest:,.6g}. Are both in the same units?"
            )
