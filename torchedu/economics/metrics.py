"""What is measured in a year. A new metric is one entry in `METRICS`."""

from collections.abc import Callable
from functools import cached_property, partial
from math import nan
from typing import NamedTuple

import torch
from torch import Tensor

from torchedu.economics.census import NOBODY, Group, all_stages, enrolled, group, pupils_by_trait, summarise
from torchedu.economics.outcome import Outcome
from torchedu.economics.parameters import Parameters
from torchedu.economics.welfare import access_by_quartile, split_by_income
from torchedu.scenario.schema import Scenario
from torchedu.support.batching import named_tensors


class Year:
    """An outcome, with the sums that several metrics share."""

    def __init__(self, p: Parameters, outcome: Outcome) -> None:
        self.p, self.outcome, self.quality = p, outcome, p.on_scale(outcome.schools.quality)
        by_trait = pupils_by_trait(p, outcome.sorting.census, outcome.pupils)
        self.by_income, self.by_ability = by_trait.tensor_split([len(p.income)], 2)  # [B, K, Y], [B, K, E]
        self.pupils = self.by_ability.sum(2)

    @cached_property
    def residents(self) -> Group:
        return group(all_stages(self.outcome.sorting.totals))

    @cached_property
    def quartile_access(self) -> Tensor:
        return access_by_quartile(self.p, self.quality, self.by_income)

    def mean_quality(self, pupils: Tensor) -> Tensor:
        pupils = self.p.scored(pupils)
        return (pupils * self.quality).sum(1) / pupils.sum(1).clamp_min(NOBODY)

    def mean_score(self, share: Tensor | float) -> Tensor:
        """In the user's units, over a `share` [B, K] of each school's pupils."""
        lowest, span = self.p.scenario.region.score_scale
        return lowest + span * self.mean_quality(self.pupils * share)


def _human_capital(year: Year) -> Tensor:
    skill = (year.by_ability * (year.p.ability**year.p.ability_exponent)[:, None]).sum(2)
    return (skill * year.quality).sum(1)


def gini(quality: Tensor, pupils: Tensor) -> Tensor:
    """The paper's double sum [B], as a sum over the gaps between schools in order of quality."""
    ordered, order = quality.sort(1)
    weight = pupils / pupils.sum(1, keepdim=True).clamp_min(NOBODY)
    below = weight.gather(1, order).cumsum(1)[:, :-1]
    return (below * (1 - below) * ordered.diff(dim=1)).sum(1) / (weight * quality).sum(1).clamp_min(1e-30)


def _dissimilarity(year: Year) -> Tensor:
    halves = split_by_income(year.by_income, 2)
    halves = halves / halves.sum(1, keepdim=True).clamp_min(NOBODY)
    return (halves[..., 0] - halves[..., 1]).abs().sum(1) / 2


def _income_quality_correlation(year: Year) -> Tensor:
    residents, chosen = year.residents, year.outcome.attendance
    quality = year.quality[:, year.p.district] if chosen is None else year.quality.gather(1, chosen.zone)
    weight = residents.number / residents.number.sum(1, keepdim=True).clamp_min(NOBODY)
    values = torch.stack([residents.mean_income(), quality])
    mean = (weight * values).sum(2, keepdim=True)
    centred = values - mean
    variance = (weight * centred.square()).sum(2)
    varies = (variance > (16 * torch.finfo(quality.dtype).eps * mean[..., 0]).square()).all(0)
    covariance = (weight * centred[0] * centred[1]).sum(1)
    return torch.where(varies, covariance / torch.where(varies, variance[0] * variance[1], 1).sqrt(), 0)


def _out_of_zone(year: Year) -> Tensor:
    assert year.outcome.attendance is not None
    flows, zone = year.outcome.attendance.flows.sum(1), year.outcome.attendance.zone
    return 1 - flows.gather(2, zone[..., None]).sum((1, 2)) / flows.sum((1, 2)).clamp_min(NOBODY)


def _mean_price(year: Year) -> Tensor:
    sorting, floor = year.outcome.sorting, year.p.price_floor
    on_offer = sorting.vacancies > 0
    return floor[:, 0] + ((sorting.prices - floor) * on_offer).sum(1) / on_offer.sum(1).clamp_min(1)


class Metric(NamedTuple):
    label: str
    measure: Callable[[Year], Tensor]  # [B]
    meaning: str = ""  # for a report's glossary
    style: str = ".4f"  # a format; empty for an amount in the user's units
    about_pupils: bool = True  # undefined in a year without any
    applies: Callable[[Scenario], bool] = lambda scenario: True


_real_metric = partial(Metric, style="", applies=lambda scenario: scenario.anchored)

METRICS = {
    "score": _real_metric(
        "Mean score",
        lambda year: year.mean_score(1.0),
        "The score of the average pupil's school, in the units of the schools table.",
    ),
    "score_poor": _real_metric(
        "Score of poor pupils",
        lambda year: year.mean_score(year.outcome.schools.need),  # type: ignore[arg-type]
        "The score of the average poor pupil's school. It is not those pupils' own score.",
    ),
    "score_others": _real_metric(
        "Score of other pupils",
        lambda year: year.mean_score(1 - year.outcome.schools.need),  # type: ignore[operator]
    ),
    "cost": _real_metric(
        "Cost a year",
        lambda year: year.outcome.schools.funding.sum(1),
        "What the policy pays in all. It is the budget, unless a formula sets its own cost.",
        about_pupils=False,
    ),
    "MA": Metric(
        "Mean access (MA)",
        lambda year: year.mean_quality(year.pupils),
        "The quality, from 0 to 1, of the average pupil's school.",
    ),
    "HC": Metric(
        "Human capital (HC)", _human_capital, "School quality times ability, summed over pupils.", ",.1f"
    ),
    "GA": Metric(
        "Gini of access (GA)",
        lambda year: gini(year.quality, year.p.scored(year.pupils)),
        "Inequality in the quality that pupils receive. Zero is the same for all.",
    ),
    "IA": Metric(
        "Income access gap (IA)",
        lambda year: year.quartile_access[:, -1] - year.quartile_access[:, 0],
        "The quality that the richest quarter of pupils receives, less that of the poorest quarter.",
        "+z.4f",
    ),
    "ID": Metric(
        "Income dissimilarity (ID)",
        _dissimilarity,
        "The share of poorer pupils who would have to change school to be spread like the richer half.",
        ".3f",
    ),
    "IQ": Metric(
        "Income-quality correlation (IQ)",
        _income_quality_correlation,
        "The correlation between a community's mean income and its school's quality.",
        "+z.3f",
        about_pupils=False,
    ),
    "out_of_zone": Metric(
        "Pupils outside their zone",
        _out_of_zone,
        "The share of pupils who are not at the school of the zone that they live in.",
        ".1%",
        applies=lambda scenario: scenario.has_choice,
    ),
    "pupils": Metric("Pupils", lambda year: year.pupils.sum(1), style=",.0f", about_pupils=False),
    "price": Metric(
        "Mean house price",
        _mean_price,
        "The mean yearly cost over communities with a home on offer, in the units of income.",
        "",
        about_pupils=False,
        applies=lambda scenario: not scenario.anchored,  # there, only differences in prices mean anything
    ),
    "churn": Metric(
        "Budget reallocated a year",
        lambda year: year.outcome.churn,
        "The share of the budget that goes to a different school than in the year before.",
        ".1%",
        about_pupils=False,
    ),
}
# `evaluate` adds three that are about a whole episode. Two names were free once, and a user's own prevails.
RESERVED_NAMES = frozenset({*METRICS, "return", "gain", "collisions"}) - {"cost", "out_of_zone"}


def measure(p: Parameters, outcome: Outcome) -> dict[str, Tensor]:
    """Every metric [B] that applies to the scenario."""
    year = Year(p, outcome)
    has_pupils = year.pupils.sum(1) > NOBODY
    found = {name: metric.measure(year) for name, metric in METRICS.items() if metric.applies(p.scenario)}
    return found | {key: x.where(has_pupils, nan) for key, x in found.items() if METRICS[key].about_pupils}


def instruments_by_school(outcome: Outcome) -> dict[str, Tensor]:
    """The parts [B, K] of the instruments' states, under names such as "teachers.strength"."""
    parts = named_tensors(outcome.instruments)
    return {name: x for name, x in parts.items() if x.shape == outcome.schools.quality.shape}


def series(p: Parameters, outcome: Outcome) -> dict[str, Tensor]:
    """What reports draw: tensors [B, K], but [B, M] for the communities' and [B, 4] for `quartile_access`."""
    year, schools = Year(p, outcome), outcome.schools
    chosen, totals = outcome.pupils.by_trait, outcome.sorting.totals
    pupils = enrolled(p, totals, schools.rolls) if chosen is None else group(summarise(p, chosen))
    mean_income = (p.income_shares * p.income).sum()
    drawn = {
        "quality": year.quality,
        "allocation": schools.allocation,
        "funding": schools.funding,
        "per_pupil": schools.funding / schools.enrollment,
        "enrollment": pupils.number,
        "school_income": pupils.mean_income() * mean_income,
        "community_income": year.residents.mean_income() * mean_income,
        "occupancy": year.residents.number / p.capacity,
        "prices": outcome.sorting.prices,
        "quartile_access": year.quartile_access,
        **({} if schools.need is None else {"need": schools.need}),
    }
    drawn |= instruments_by_school(outcome)
    if taxes := schools.taxes:
        drawn |= {"spending": taxes.spending, "levy": taxes.levy}
        if p.scenario.government.tax_relief is not None:
            drawn["other_money"] = taxes.spending - schools.funding - taxes.levy
        if p.scenario.has_tax_rates:
            drawn |= {"tax_base": taxes.tax_base, "tax_rate": taxes.levy / taxes.tax_base}
    return drawn
