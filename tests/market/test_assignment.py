from collections import Counter

import numpy as np
import pytest
import torch
from scipy import stats

from tests import reference
from torchedu.market.assignment import assign
from torchedu.market.demand import UNAVAILABLE
from torchedu.market.sampling_by_household import ListedApplicants
from torchedu.market.sampling_by_type import TabledApplicants
from torchedu.support.randomness import AliasTable, episode_keys, uniforms

DRAWS = 12_000
MOVE = np.array([[2.0, 0.5, 0, -1], [1.5, 1.5, -1, 0], [2, -1, 1, 0], [2, 1, 0, -1], [1, 1, 1, -2]])
HOME = np.array([3, 1, -1, -1, -1])


def batched(layout, vacancies):
    def rows(array):
        return torch.as_tensor(array).expand(DRAWS, *np.shape(array)).contiguous()

    move = np.where(vacancies > 0, MOVE, UNAVAILABLE)
    stay = np.where(HOME >= 0, MOVE[range(5), HOME] + 0.3, UNAVAILABLE)
    home, everyone = rows(np.where(HOME < 0, 4, HOME)), rows(np.arange(5))
    if layout == "listed":
        logit = np.c_[np.where(HOME[:, None] == np.arange(4), UNAVAILABLE, move), stay]
        applicants = ListedApplicants(rows(logit.T), everyone)
    else:
        applicants = TabledApplicants(rows(move.T), everyone, home, rows(stay))
    return assign(
        applicants, home, everyone >= 0, rows(vacancies), everyone, episode_keys(0, torch.arange(DRAWS))
    ).numpy()


@pytest.mark.parametrize("layout", ["listed", "tabled"])
@pytest.mark.parametrize("vacancies", [[1, 1, 2, 3], [1, 2, 1, 0]], ids=["rationing", "stranding"])
def test_joint_outcomes_are_as_frequent_as_in_the_one_at_a_time_procedure(layout, vacancies):
    vacancies, rng = np.array(vacancies), np.random.default_rng(0)
    utility = MOVE + 0.3 * (HOME[:, None] == np.arange(4))
    sigma = reference.choice_probabilities(utility, np.ones(5), HOME, vacancies, np.zeros(4), 1)[0]
    theirs = Counter(tuple(reference.assign(rng, sigma, HOME, vacancies)) for _ in range(DRAWS))
    ours = Counter(map(tuple, batched(layout, vacancies)))

    common = [outcome for outcome, count in (theirs + ours).items() if count >= 20]
    table = np.array([[counts[outcome] for outcome in common] for counts in (theirs, ours)])
    assert table.sum(1).min() > 0.9 * DRAWS
    assert stats.chi2_contingency(table).pvalue > 1e-3
    capacity = vacancies + np.bincount(HOME[HOME >= 0], minlength=4)
    assert all((np.bincount(outcome, minlength=4) <= capacity).all() for outcome in ours)


def test_hashed_numbers_are_uniform_and_unrelated_across_households_streams_and_episodes():
    numbers = uniforms(episode_keys(3, torch.arange(300)), torch.arange(1000)[None], 2, torch.float64).numpy()
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 1e-3
    for axis in range(3):
        first, second = np.delete(numbers, 0, axis).ravel(), np.delete(numbers, -1, axis).ravel()
        assert stats.chisquare(np.histogram2d(first, second, 16, [[0, 1]] * 2)[0].ravel()).pvalue > 1e-3


def test_alias_tables_give_each_column_its_share_and_never_an_impossible_one():
    shares = np.random.default_rng(0).dirichlet(np.ones(9), 3) * (np.arange(9) != 4)
    shares /= shares.sum(1, keepdims=True)
    table, grid = AliasTable.build(shares, torch.device("cpu")), torch.arange(90_000) / 90_000
    for row in range(3):
        counts = table.draw(torch.full((90_000,), row, dtype=torch.int32), grid).bincount(minlength=9)
        np.testing.assert_allclose(counts / 90_000, shares[row], atol=1e-4)
        assert counts[4] == 0
