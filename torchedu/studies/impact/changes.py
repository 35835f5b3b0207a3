"""What new boundaries, seats or terms of choice do, against the same region without them."""

from typing import NamedTuple, Self

import numpy as np
import torch

from torchedu.economics.outcome import Outcome
from torchedu.policies.baseline import Baseline
from torchedu.simulation.model import Model, year_series
from torchedu.simulation.simulators import RelaxedSimulator
from torchedu.studies.impact.effects import last_year


class Settled(NamedTuple):
    """A region's last year."""

    flows: np.ndarray  # [M, K] pupils by home and school, before any trend
    series: dict[str, np.ndarray]  # see `metrics.series`

    @classmethod
    def of(cls, model: Model, year: Outcome) -> Self:
        series = {name: x[0].cpu().numpy() for name, x in year_series(model, year).items()}
        return cls(_flows(model, year).cpu().numpy(), series)


@torch.no_grad()
def with_and_without(model: Model) -> tuple[Outcome, Outcome]:
    """The last years under today's funding."""
    model, policy = Baseline.of(model.central())
    start = RelaxedSimulator(model).reset(1)
    return last_year(model, policy, start), last_year(model.without_changes(), policy, start)


def _flows(model: Model, year: Outcome) -> torch.Tensor:
    if year.attendance is None:
        return model.catchment.T * year.sorting.totals[0, 1:, :, :1].sum(0)
    return year.attendance.flows[0].sum(0)
