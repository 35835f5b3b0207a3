"""The numbers that the blocks read, as tensors."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchedu.errors import InputError
from torchedu.market.demand import UNAVAILABLE
from torchedu.scenario.aid import Accounts
from torchedu.scenario.gaps import fill_gaps
from torchedu.scenario.household_types import joint_shares, traits_given_income, type_table
from torchedu.scenario.places import LOWEST_QUALITY
from torchedu.scenario.schema import UNCERTAIN_KEYS, Scenario
from torchedu.scenario.school_choice import for_each_school, timetable, todays_shares, travel_costs
from torchedu.scenario.today import describe_today
from torchedu.scenario.trends import trend_factors
from torchedu.support.batching import map_tensors, named_tensors


class AidAccounts(NamedTuple):
    """What the stage `levy` reads: today in an aid region, whose `initial_funding` is the aid."""

    initial_levy: Tensor  # [1, K] L0
    initial_tax_base: Tensor  # [1, K] V0; ones if the table gives none
    other_money: Tensor  # [1, K] O


class Zoneless(NamedTuple):
    """What the stage `attend` reads: the pupils of schools without a zone, if there are any."""

    fixed_pupils: Tensor | None  # [K, Y + E] census rows
    fixed_totals: Tensor | None  # [K, 4]


class ChoiceTerms(NamedTuple):
    """What the stages of school choice read. The terms hold for each of P periods in turn."""

    period: Tensor  # [T + 1] long: that of each year
    zone: Tensor  # [P, M] long
    away: Tensor  # [P, M, K] one where the school is not the community's own
    seats: Tensor  # [P, K]
    is_open: Tensor  # [P, K] whether a school gets new pupils at all
    appeal: Tensor  # [P, M, K] the log of today's share, if there are flows; UNAVAILABLE if shut
    handed_on: Tensor | None  # [P, M, K] the log of the share that a new boundary gives the zone's new school
    cost: Tensor  # [P, M, K] beyond any that today's shares already show
    shift: Tensor  # [P, M, K] added to quality, so that with flows only its changes count
    todays_shares: Tensor  # [M, K]
    tuition: Tensor  # [K]
    dearer: Tensor | None  # [K] the tuition beyond today's, if there is any


class OffTheTop(NamedTuple):
    """The schools that are paid before a policy splits the rest: by a voucher, or as they are exempt."""

    schools: Tensor  # [K] bool
    per_pupil: Tensor  # [K] zero for the others


class Parameters(NamedTuple):
    """What a block may read, for B regions with M communities and K schools.

    A parameter is [B, n], where B is 1 if all rows share it; one with a scenario key of its name is [B, 1].
    Households have Y levels of income, Z of parental education and E of ability. Where a tensor here and
    `scenario` differ, as under `[uncertainty]`, the tensor holds.
    """

    scenario: Scenario
    inequality_aversion: float  # epsilon

    quality_preference: Tensor  # alpha
    education_gradient: Tensor  # xi
    price_sensitivity: Tensor  # beta_0
    moving_cost: Tensor  # D
    amenity_weight: Tensor  # eta
    temperature: Tensor  # tau
    capitalisation: Tensor
    moving_share: Tensor
    price_floor: Tensor  # P_min
    adjustment_rate: Tensor  # delta
    peer_weight: Tensor  # w
    ability_exponent: Tensor  # psi
    saturation_spending: Tensor
    money_effect: Tensor  # m
    marginal_cost: Tensor  # a
    spending_value: Tensor  # v
    pass_through: Tensor  # k
    base_elasticity: Tensor  # e

    budget: Tensor  # [B, T]
    amenity: Tensor  # [B, M] Q
    amenity_gradient: Tensor  # [B, M] gamma
    capacity: Tensor  # [B, M] C
    initial_quality: Tensor  # [B, K] r0
    initial_funding: Tensor  # [B, K] the year before year 0; zeros if unknown
    need: Tensor | None  # [B, K] today's share of pupils in poverty

    # Today in an anchored region, and otherwise zeros.
    usual_spending: Tensor  # [B, K] h0
    usual_enrollment: Tensor  # [B, K] N0
    usual_peers: Tensor  # [B, K] S0
    usual_poor: Tensor  # [B, K] the share of pupils below the poverty line
    usual_prices: Tensor  # [B, M]
    usual_pupils: Tensor  # [B, M]
    usual_income: Tensor  # [B, M]

    accounts: AidAccounts
    zoneless: Zoneless
    quality_range: tuple[float, float] | None  # a real region's scores stay on their scale

    district: Tensor  # [M] long: each community's school
    rolls: Tensor | None  # [T + 1, K] or [B, T + 1, K]: what each year's pupils are multiplied by
    income: Tensor  # [Y] y
    income_score: Tensor  # [Y] x: standardised log income within +/- 2; one zero unless anchored
    education: Tensor  # [Z] z
    ability: Tensor  # [E] e
    income_shares: Tensor  # [Y]
    traits_given_income: Tensor  # [Y, Z, E]
    group_traits: Tensor  # [Z x Y, Y + E] the census row of one household of each education and income
    trait_values: Tensor  # [4, Y + E] turns a census row into a count, relative income, ability and the poor
    mean_ability: Tensor  # []
    of_task: Any = None  # what an RL task draws for its own blocks
    feature_scales: Tensor | None = None  # [2, F] a task's means and spreads
    choice: Any = None  # the `ChoiceTerms`, under school choice
    off_the_top: OffTheTop | None = None
    exempt: Tensor | None = None  # [K] bool, if any school is
    straight_below: float | None = None  # welfare follows its tangent under this quality, which has no floor
    instruments: dict[str, dict[str, Tensor]] = {}  # noqa: RUF012  # each one's parameters, by name

    @classmethod
    def from_scenario(cls, scenario: Scenario, device: torch.device) -> Self:
        """In float64. An anchored region's tastes and homes are as stored, and have yet to be checked."""
        today = _today(scenario) if scenario.anchored else {}
        rows = {name: [scenario.value(key)] for name, key in SCALARS.items()} | _places(scenario) | today
        values: Any = {name: None if row is None else [row] for name, row in rows.items()}
        values |= _types(scenario, today.get("need"))
        values["rolls"] = trend_factors(scenario.region, scenario.simulation.horizon)
        made: Any = {
            name: None if x is None else torch.tensor(np.array(x, dtype=float), device=device)
            for name, x in values.items()
        }
        groups = {key: kind(*map(made.pop, kind._fields)) for key, kind in _GROUPS.items()}
        return cls(
            scenario=scenario,
            inequality_aversion=scenario.government.inequality_aversion,
            district=torch.tensor(scenario.region.district, device=device),
            quality_range=(LOWEST_QUALITY, 1) if today else None,
            straight_below=_STRAIGHT_BELOW if today else None,
            exempt=_exempt(scenario, device),
            **made | groups,
        ).on_terms_of(scenario, scenario.has_choice)

    def on_terms_of(self, scenario: Scenario, has_choice: bool) -> Self:
        """With the zones, seats, fees and vouchers of another `scenario` of the same region."""
        today = _today(scenario) if scenario.anchored else {"initial_quality": scenario.region.quality}
        device = self.district.device
        choice = _choice(scenario, today["initial_quality"], device) if has_choice else None
        changed = self._replace(choice=choice, off_the_top=_off_the_top(scenario, today, device))
        return changed.to(self.amenity.dtype)

    def on_scale(self, quality: Tensor) -> Tensor:
        """As families, policies and readers see it. Inside the model it can fall off the scale."""
        return quality if self.quality_range is None else quality.clamp_min(self.quality_range[0])

    def scored(self, pupils: Tensor) -> Tensor:
        """`pupils` [..., K], without those of exempt schools."""
        return pupils if self.exempt is None else pupils * ~self.exempt

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """By their names here, or for an instrument's by its scenario key."""
        if not values:
            return self
        own = {
            name: {key: values.get(f"instruments.{name}.{key}", x) for key, x in each.items()}
            for name, each in self.instruments.items()
        }
        others: dict[str, Any] = {key: x for key, x in values.items() if "." not in key}
        return self._replace(instruments=others.pop("instruments", own), **others)

    def by_row(self) -> dict[str, Tensor]:
        """Those that may have a row for each region, under the names that `with_values` takes."""
        own = named_tensors(self.instruments, ".instruments")
        return {name: x for name in ROW_FIELDS if (x := getattr(self, name)) is not None} | own

    def to(self, target: torch.dtype | torch.device) -> Self:
        def moved(x: Tensor) -> Tensor:
            return x.to(target) if isinstance(target, torch.device) or x.is_floating_point() else x

        held = {name: x for name, x in self._asdict().items() if isinstance(x, Tensor) or name in _GROUPS}
        return self.with_values(map_tensors(moved, held | {name: getattr(self, name) for name in _NESTED}))

    def detach(self) -> Self:
        return self.with_values(map_tensors(Tensor.detach, self.by_row()))

    def rows(self, index: Tensor) -> Self:
        """The parameters of some of the regions."""
        return self.with_values({name: x[index] for name, x in self.by_row().items() if len(x) > 1})

    def rolls_in(self, year: Tensor) -> Tensor | None:
        """The trend's factors [B, K] in `year` [B]; None without a trend."""
        if self.rolls is None:
            return None
        year = year.clamp(0, self.rolls.shape[-2] - 1)
        if self.rolls.ndim == 2:
            return self.rolls[year]
        return self.rolls.take_along_dim(year[:, None, None], 1)[:, 0]

    def budget_in(self, year: Tensor) -> Tensor:
        """The budget [B, 1] of `year` [B]."""
        last = self.budget.shape[1] - 1
        return self.budget.expand(len(year), -1).gather(1, year.clamp(0, last)[:, None])


_STRAIGHT_BELOW = 0.1
_NESTED = "choice", "off_the_top", "instruments"
_CHICAGOS_ADVANTAGE = 1.5  # of the zone's school in log odds, as fitted to that city's high schools
SCALARS = {key.split(".")[1]: key for key in UNCERTAIN_KEYS}
_BY_PLACE = "amenity", "amenity_gradient", "capacity", "initial_quality", "initial_funding", "need"
_USUAL = tuple(name for name in Parameters._fields if name.startswith("usual_"))
ROW_FIELDS = (*SCALARS, "budget", *_BY_PLACE, *_USUAL)  # which may have a row for each region
_GROUPS: dict[str, Any] = {"accounts": AidAccounts, "zoneless": Zoneless}
for _group, _kind in _GROUPS.items():  # released blocks read these as `p.name`
    for _name in _kind._fields:
        setattr(Parameters, _name, property(attrgetter(f"{_group}.{_name}")))


def parameter_name(key: str) -> str:
    """What `with_values` calls the number of a scenario's `key`."""
    return key if key.startswith("instruments.") else key.split(".")[1]


def _places(scenario: Scenario) -> dict[str, Any]:
    region = scenario.region
    by_school, by_community = np.zeros(scenario.num_schools), np.zeros(scenario.num_communities)
    return {
        "budget": scenario.budgets,
        "amenity": region.amenity,
        "amenity_gradient": by_community,
        "capacity": region.capacity,
        "initial_quality": region.quality,
        "initial_funding": scenario.current_funding,
        "need": None if region.need is None else fill_gaps(region).need,
        **dict.fromkeys(("usual_spending", "usual_enrollment", "usual_peers", "usual_poor"), by_school),
        **dict.fromkeys(AidAccounts._fields, by_school),
        **dict.fromkeys(("usual_prices", "usual_pupils", "usual_income"), by_community),
    }


def _today(scenario: Scenario) -> dict[str, Any]:
    region, today = scenario.region, describe_today(scenario)
    assert scenario.anchor is not None
    spending = today.spending * np.array(region.enrollment)
    places = {"initial_funding": spending, "usual_enrollment": np.round(np.array(region.enrollment))}
    if region.has_aid:
        _, aid, levy, other = Accounts.of(region)
        base = np.ones(len(aid)) if region.tax_base is None else region.tax_base
        places |= dict(zip(("initial_funding", *AidAccounts._fields), (aid, levy, base, other), strict=True))
    usual_spending = today.usual_spending
    if scenario.has_choice:  # a private school's public money is its voucher, and any school spends its fees
        voucher, fees = scenario.todays_choice.voucher, scenario.todays_choice.tuition
        places["initial_funding"] = scenario.current_funding if region.spending else spending
        usual_spending = for_each_school(scenario, voucher, usual_spending)
        usual_spending = usual_spending + for_each_school(scenario, fees, 0)
    return places | {
        "amenity_gradient": scenario.anchor.amenity_gradient,
        "initial_quality": today.quality,
        "need": today.need,
        "usual_spending": usual_spending,
        "usual_prices": today.price,
        "usual_pupils": today.pupils,
        "usual_income": today.income,
    }


def _choice(scenario: Scenario, quality: Any, device: torch.device) -> ChoiceTerms:
    region, choice, (period, zone, seats) = scenario.region, scenario.choice, timetable(scenario)
    away, shares = zone[..., None] != np.arange(scenario.num_schools), todays_shares(scenario)
    cost, appeal, shift = travel_costs(region, choice, zone), np.zeros(away.shape), np.zeros(away.shape)
    handed_on = None
    tuition = dearer = for_each_school(scenario, choice.tuition, 0)
    if region.flows:
        first, quality = np.array(region.district), np.array(quality)
        cost = cost - travel_costs(region, scenario.todays_choice, zone)
        dearer = tuition - for_each_school(scenario, scenario.todays_choice.tuition, 0)
        shift, usual = shift + quality[first, None] - quality, np.log(shares.clip(1e-300))
        usual[shares == 0] = UNAVAILABLE
        appeal += usual
        if (zone != first).any():
            handed_on = _hand_on(appeal, zone, first, scenario)
    appeal[away & (seats[:, None] == 0)] = UNAVAILABLE
    is_open = (seats > 0) | ~away.all(1) | np.isin(np.arange(len(tuition)), scenario.fixed_schools)
    terms = period, zone, 1.0 * away, seats, is_open, appeal, handed_on, cost, shift, shares, tuition
    given = *terms, dearer if dearer.any() else None
    return ChoiceTerms._make(None if x is None else torch.tensor(x, device=device) for x in given)


def _exempt(scenario: Scenario, device: torch.device) -> Tensor | None:
    if not scenario.exempt_schools:
        return None
    if not scenario.anchored:
        raise InputError("government.exempt needs an anchored region. Run `torchedu calibrate` first.")
    return torch.tensor(np.isin(np.arange(scenario.num_schools), scenario.exempt_schools), device=device)


def _off_the_top(scenario: Scenario, today: dict[str, Any], device: torch.device) -> OffTheTop | None:
    per_pupil = for_each_school(scenario, scenario.choice.voucher if scenario.has_choice else None, np.nan)
    if exempt := scenario.exempt_schools:
        per_pupil[exempt] = (today["initial_funding"] / today["usual_enrollment"])[exempt]
    if np.isnan(per_pupil).all():
        return None
    return OffTheTop(
        *(torch.tensor(x, device=device) for x in (~np.isnan(per_pupil), np.nan_to_num(per_pupil)))
    )


def _hand_on(appeal: np.ndarray, zone: np.ndarray, first: np.ndarray, scenario: Scenario) -> np.ndarray:
    """Takes from the old school's `appeal` the part that it had for being the zone's, and gives that part."""
    cost, temperature = scenario.todays_choice.transfer_cost, scenario.todays_choice.temperature
    advantage = (
        _CHICAGOS_ADVANTAGE if cost is None else cost / (temperature or scenario.households.temperature)
    )
    handed_on, (period, home) = np.full(appeal.shape, UNAVAILABLE), np.nonzero(zone != first)
    if advantage:
        handed_on[period, home, zone[period, home]] = appeal[period, home, first[home]] + np.log(
            -np.expm1(-advantage)
        )
    appeal[period, home, first[home]] -= advantage
    return handed_on


def _types(scenario: Scenario, need: np.ndarray | None) -> dict[str, Any]:
    region, table = scenario.region, type_table(scenario)
    joint, income = joint_shares(table), np.array(table.income)
    shares = joint.sum((1, 2))
    given_income = traits_given_income(table)
    by_group = given_income.transpose(1, 0, 2).reshape(-1, len(table.ability))
    abilities = by_group / np.maximum(by_group.sum(1, keepdims=True), 1e-300)

    score, poor = np.zeros(1), np.zeros(len(income))
    if need is not None:
        centred = np.log(income) - shares @ np.log(income)
        score = (centred / max(np.sqrt(shares @ centred**2), 1e-12)).clip(-2, 2)
        # The level that straddles the poverty line counts in part.
        regional_need = np.average(need, weights=np.array(region.enrollment))
        poor = ((regional_need - shares.cumsum() + shares) / np.maximum(shares, 1e-300)).clip(0, 1)
    fixed = None
    if zoneless := scenario.fixed_schools:
        pupils = np.zeros(scenario.num_schools)
        pupils[zoneless] = fill_gaps(region).enrollment[zoneless].round()
        fixed = pupils[:, None] * np.r_[shares, joint.sum((0, 1))]
    by_income = np.array([np.ones(len(income)), income / (shares @ income), np.zeros(len(income)), poor])
    trait_values = np.hstack([by_income, np.outer([0, 0, 1, 0], table.ability)])
    return {
        "fixed_pupils": fixed,
        "fixed_totals": None if fixed is None else (fixed @ trait_values.T).round(6),
        "income": income,
        "income_score": score,
        "education": table.education,
        "ability": table.ability,
        "income_shares": shares,
        "traits_given_income": given_income,
        "group_traits": np.hstack([np.tile(np.eye(len(income)), (len(table.education), 1)), abilities]),
        "trait_values": trait_values,
        "mean_ability": joint.sum((0, 1)) @ table.ability,
    }
