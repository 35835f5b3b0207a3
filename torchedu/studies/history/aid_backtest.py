"""Tests the rules for spending, levies and the tax base against an aid region's own history."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch

from torchedu.economics.outcome import LocalTaxes
from torchedu.errors import InputError, listed
from torchedu.scenario.schema import Scenario
from torchedu.simulation.model import Model
from torchedu.simulation.observation import Observation
from torchedu.simulation.simulators import RelaxedSimulator, simulate
from torchedu.studies.calibration.anchor import solve_anchor
from torchedu.studies.calibration.fit import as_things_stand
from torchedu.studies.history.accounts import PastAccounts


class MoneyForecasts(NamedTuple):
    """Of one kind of money, by "model", "no_change" and "all_spent"."""

    errors: dict[str, float]  # RMS over the first year's pupils, in percent
    forecasts: dict[str, np.ndarray]  # [K] totals in the first year's money, before they are scaled


def forecast_money(
    past: Scenario, accounts: PastAccounts, start: int, device: str | torch.device
) -> dict[str, MoneyForecasts]:
    """`past` is the region as it was in `start`. Of the later years, the model sees only aid and pupils."""
    accounts, first = accounts.in_money_of(start), accounts.years.index(start)
    (pupils, spending, aid, levy), ends = accounts[1:5], [first, -1]
    if (gaps := ~np.isfinite(spending + aid + levy)[ends].all(0)).any():
        names = listed(np.array(past.region.school_names)[gaps].tolist())
        raise InputError(
            f"The pupils, spending, aid or levy of {names} "
            f"are missing in {start} or {accounts.years[-1]}. Give them, or use region.exclude."
        )
    paid, enrolled = (_every_year(accounts.years[first:], values[first:]) for values in (aid, pupils))
    taxes, growth = _replay(past, paid, enrolled, device), pupils[-1] / pupils[first]

    def scored(real: np.ndarray, unit: np.ndarray, **forecasts: np.ndarray) -> MoneyForecasts:
        misses = {name: (x * real.sum() / x.sum() - real) / unit for name, x in forecasts.items()}
        errors = {
            name: 100 * float(np.average(x**2, weights=pupils[first]) ** 0.5) for name, x in misses.items()
        }
        return MoneyForecasts(errors, forecasts)

    spent, levied, base = (x[0].cpu().numpy() for x in taxes[:3])
    results = {
        "spending": scored(
            spending[-1],
            spending[first] * growth,
            model=spent,
            no_change=spending[first] * growth,
            all_spent=spending[first] + aid[-1] - aid[first],
        ),
        "levy": scored(
            levy[-1], spending[first], model=levied, no_change=levy[first] * growth, all_spent=levy[first]
        ),
    }
    if accounts.tax_base is not None and np.isfinite(bases := accounts.tax_base[ends]).all():
        # The base is not deflated, so its first value is scaled to the last total too.
        results["tax_base"] = scored(
            bases[1], bases[0] * bases[1].sum() / bases[0].sum(), model=base, no_change=bases[0]
        )
    return results


def _every_year(years: list[int], values: np.ndarray) -> np.ndarray:
    """[T, K] from the first of `years` to the last. A missing year lies on a line between its neighbours."""
    wanted, given = np.arange(years[0], years[-1] + 1), np.array(years)
    return np.stack([np.interp(wanted, given[np.isfinite(x)], x[np.isfinite(x)]) for x in values.T], 1)


@torch.no_grad()
def _replay(past: Scenario, aid: np.ndarray, pupils: np.ndarray, device: str | torch.device) -> LocalTaxes:
    """The last year's taxes under the real `aid` and `pupils` [T, K]."""
    past = as_things_stand(past, len(aid), tuple(aid.sum(1)))
    model = Model.build(solve_anchor(past, device), device, torch.float64).central()
    paid, rolls = (model.amenity.new_tensor(x) for x in (aid, np.vstack([pupils, pupils[-1]]) / pupils[0]))
    model = dataclasses.replace(model, parameters=model.parameters._replace(rolls=rolls))

    def as_it_was(observation: Observation) -> torch.Tensor:
        amounts = paid[observation["year"][:, 0].long()]
        return amounts / amounts.sum(1, keepdim=True)

    *_, last = simulate(RelaxedSimulator(model), as_it_was)
    assert last.schools.taxes is not None
    return last.schools.taxes
