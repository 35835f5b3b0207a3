"""How a formula's `need_weight` trades poor pupils' scores against the others'."""

from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from torchedu.economics.metrics import Year
from torchedu.economics.welfare import atkinson
from torchedu.formulas.formula import Formula
from torchedu.policies.formula import FormulaPolicy
from torchedu.simulation import memory
from torchedu.simulation.model import Model
from torchedu.simulation.simulators import RelaxedSimulator, simulate
from torchedu.studies.impact.effects import Arrays, group_scores

NEED_WEIGHT = "need_weight"
AVERSIONS = (0.0, 0.25, 0.5, 1.0, 2.0)
NEED_WEIGHTS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 10.0)


class TradeOff(NamedTuple):
    weights: np.ndarray  # [n] on need
    changes: np.ndarray  # [n, 3] for each of GROUPS
    best: dict[float, float]  # an aversion, and the weight that it prefers


@torch.no_grad()
def trade_off(model: Model, formula: Formula, baseline: Arrays) -> TradeOff:
    """`formula` with each of `NEED_WEIGHTS`, at the central parameters, against `baseline`."""
    policy, p = FormulaPolicy(formula, model), model.parameters
    simulator = RelaxedSimulator(model.central())
    weights, terms = np.array(NEED_WEIGHTS), policy.terms.repeat(len(NEED_WEIGHTS), 1)
    terms[:, policy.parameter_names.index(NEED_WEIGHT)] = terms.new_tensor(weights)
    aversions = sorted({*AVERSIONS, model.inequality_aversion})
    discounts = model.scenario.government.discount ** np.arange(model.horizon)
    scores, returns = [], []
    for part in terms.split(memory.rows_within(4e7, memory.gradient_bytes(model, 1), len(terms))):
        policy.terms, welfare = nn.Parameter(part), []
        for year in simulate(simulator, policy, simulator.reset(len(part))):
            quality, pupils = year.schools.quality, p.scored(year.schools.enrollment)
            welfare.append(
                torch.stack([atkinson(quality, pupils, a, p.straight_below) for a in aversions], 1)
            )
        scores.append(group_scores(Year(p, year)))
        returns.append(torch.stack(welfare, 2).cpu().numpy() @ discounts)
    by_aversion = np.concatenate(returns).T
    best = {aversion: _peak(weights, values) for aversion, values in zip(aversions, by_aversion, strict=True)}
    return TradeOff(weights, torch.cat(scores).cpu().numpy() - baseline["groups"], best)


def _peak(weights: np.ndarray, values: np.ndarray) -> float:
    """By a parabola through the best point and its neighbours, on a scale that makes the curve nearly one."""
    middle = int(np.clip(values.argmax(), 1, len(values) - 2))
    x = np.log1p(weights[middle - 1 : middle + 2])
    curve, slope, _ = np.polyfit(x, values[middle - 1 : middle + 2] - values.max(), 2)
    return float(
        np.expm1(np.clip(-slope / (2 * curve), x[0], x[-1])) if curve < -1e-12 else weights[values.argmax()]
    )
