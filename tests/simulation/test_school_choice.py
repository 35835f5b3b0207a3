"""School choice in made-up regions, against a plain reference, finite differences and its own accounts."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchedu
from benchmarks.choice import REGIMES, sorting
from tests.helpers import SHORT, build, same
from torchedu import InputError, RelaxedSimulator, SampledSimulator, load_policy, simulate

OPEN = {**SHORT, "choice.transfer_cost": 0.5}
# A fifth school with no zone, which is private.
PRIVATE = OPEN | {
    "households.types": "us-students",
    "region.quality": [0.62, 0.76, 0.45, 0.28, 0.7],
    "choice.seats": [2, 1, math.inf, 0, 3],
    "choice.tuition": [0, 0, 0, 0, 0.2],
    "choice.voucher": [math.nan] * 4 + [0.1],
}
SIMULATORS = [SampledSimulator, RelaxedSimulator, lambda model: RelaxedSimulator(model, True)]


def years(keys, make=RelaxedSimulator, episodes=1, policy="enrollment"):
    model = build(keys, "contested", torch.float64)
    simulator = make(model)
    return model, list(simulate(simulator, load_policy(policy, model), simulator.reset(episodes)))


@pytest.mark.parametrize("make", SIMULATORS)
def test_with_no_seats_it_is_the_model_without_choice(make):
    shut, plain = (years(keys, make, 2)[1] for keys in (OPEN | {"choice.seats": 0}, SHORT))
    for own, other in zip(shut, plain, strict=True):
        torch.testing.assert_close((own.schools, own.sorting.prices), (other.schools, other.sorting.prices))


def reference_flows(model, entrants, quality, zone, seats, tuition):
    """[M, K], by raising each cutoff as far as its school is over its seats."""
    tastes, income, education = model.scenario.households, model.income.numpy(), model.education.numpy()
    value = np.zeros((*entrants.shape, len(quality)))
    for m, z, y, k in np.ndindex(value.shape):
        value[m, z, y, k] = (
            tastes.quality_preference * (1 + tastes.education_gradient * education[z]) * quality[k]
            - tastes.price_sensitivity / income[y] * tuition[k]
            - (0 if k == zone[m] else 0.5 if seats[k] else np.inf)
        )
    away, cutoffs = np.arange(len(quality)) != np.array(zone)[:, None], np.zeros(len(quality))
    for _ in range(400):
        odds = np.exp((value - (away * cutoffs)[:, None, None]) / tastes.temperature)
        flows = (entrants[..., None] * odds / odds.sum(3, keepdims=True)).sum((1, 2))
        over = np.log(((flows * away).sum(0) + 1e-300) / np.clip(seats, 1e-300, 1e9))
        cutoffs = np.maximum(cutoffs + tastes.temperature * over * (np.array(seats) > 0), 0)
    return flows


def test_flows_agree_with_a_plain_reference_before_and_after_a_change():
    changes = [{"year": 3, "community": "Community 4", "school": 0}, {"year": 3, "school": 3, "seats": 1}]
    model = build(PRIVATE | {"region.changes": changes}, "contested", torch.float64)
    simulator, rule = SampledSimulator(model), load_policy("enrollment", model)
    state, zone, seats = simulator.reset(), model.district.tolist(), list(PRIVATE["choice.seats"])
    rationed = 0
    for year in range(6):
        if year == 3:
            zone[3], seats[3] = 0, 1
        quality = state.schools.quality[0].numpy()
        earlier = state
        state, outcome = simulator.step(state, rule(torchedu.observe(model, state)))
        people = type(state.households)(*(x[0].numpy() for x in state.households))
        entrants = np.zeros((12, len(model.education), model.num_incomes))
        new = (people.age == 7) & (people.home < 12)
        np.add.at(entrants, (people.home[new], people.education[new], people.income[new]), 1)
        expected = reference_flows(model, entrants, quality, zone, seats, PRIVATE["choice.tuition"])
        np.testing.assert_allclose(outcome.attendance.flows[0, 0], expected, atol=1e-6)
        rationed += bool(outcome.attendance.cutoffs.max() > 0)
        assert torch.equal(outcome.attendance.flows[:, 1:], earlier.attendance.flows[:, :-1])
    assert rationed >= 3


@pytest.mark.parametrize("engine", ["fused", "tensor"])
def test_gradients_through_seats_that_bind_match_finite_differences(engine):
    scenario = torchedu.load_scenario("contested", PRIVATE)
    simulator = RelaxedSimulator(torchedu.Model.build(scenario, dtype=torch.float64, engine=engine))

    def value(tilts):
        def rule(seen):
            return (seen["enrollment"].log() + tilts).softmax(1)

        played = list(simulate(simulator, rule))
        assert all(year.attendance.cutoffs.max() > 0.01 for year in played)
        return sum(year.reward + year.attendance.cutoffs.sum() / 100 for year in played)

    tilts = torch.tensor([0.1, -0.2, 0.3, 0.0, 0.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(value, tilts, eps=1e-5, atol=1e-5, check_forward_ad=True, fast_mode=True)


@settings(max_examples=12)
@given(
    st.lists(st.sampled_from([0, 0.5, 3, math.inf]), min_size=5, max_size=5),
    st.sampled_from([0.0, 0.3, 2.0]),
    st.sampled_from(SIMULATORS),
    st.sampled_from(["equal", "enrollment"]),
    st.sampled_from([None, 0.1]),
)
def test_no_pupil_or_dollar_is_lost_and_no_school_passes_its_seats(seats, cost, make, policy, cut):
    keys = {"choice.seats": seats, "choice.transfer_cost": cost, "government.max_yearly_cut": cut}
    model, played = years(PRIVATE | keys, make, 2, policy)
    for year in played:
        at_home, at_school = year.sorting.census[:, 1:].sum(1), year.attendance.flows.sum(1)
        torch.testing.assert_close(year.pupils.by_trait.sum(1), at_home.sum(1))
        torch.testing.assert_close(at_school.sum(2), at_home[..., : model.num_incomes].sum(2))
        torch.testing.assert_close(at_school.sum(1), year.pupils.number)
        assert year.schools.funding.sum(1).tolist() == pytest.approx([100, 100])
        assert year.schools.funding[:, 4].tolist() == pytest.approx(0.1 * year.pupils.number[:, 4], abs=1e-6)
        transfers = (year.attendance.flows[:, 0] * (1 - model.catchment.T)).sum(1)
        assert (transfers <= torch.tensor(seats) + 1e-6).all()


@pytest.mark.parametrize(("seats", "share"), [(None, 0.303), (2, 0.126)])
def test_the_share_who_leave_their_zone_is_the_prototypes(seats, share):
    model, played = years({"simulation.horizon": 30, "choice.transfer_cost": 0.5, "choice.seats": seats})
    away = [float(torchedu.year_metrics(model, year)["out_of_zone"]) for year in played[15:]]
    assert np.mean(away) == pytest.approx(share, abs=0.01)


def test_choice_weakens_capitalisation_and_sorting_and_leaves_weaker_peers():
    zoned, open_ = (sorting(REGIMES[name], 2) for name in ("No choice", "Open, no limit"))
    assert all(after < before for before, after in zip(zoned, open_, strict=True))


def test_a_private_school_spends_its_tuition_and_draws_richer_pupils():
    spent = []

    def production(p, schools):
        spent.append(float(schools.per_pupil[0, 4]))
        return torchedu.default_production(p, schools)

    scenario = torchedu.load_scenario("contested", PRIVATE)
    model = torchedu.Model.build(scenario, blocks=torchedu.Blocks(production=production))
    *_, last = simulate(RelaxedSimulator(model), load_policy("equal", model))
    incomes = last.pupils.by_trait[0, :, : model.num_incomes] @ model.income / last.pupils.number[0]
    assert spent == pytest.approx([0.3] * 8) and incomes.argmax() == 4


def test_a_school_that_opens_later_keeps_its_quality_until_then():
    keys = {"region.quality": [0.6, 0.7, 0.4, 0.3, 0.9], "choice.seats": 0}
    _, played = years(OPEN | keys | {"region.changes": [{"year": 4, "school": "School 5", "seats": 6}]})
    assert [float(year.schools.quality[0, 4]) for year in played[:4]] == [0.9] * 4
    assert [float(year.pupils.number[0, 4]) for year in played[3:5]] == pytest.approx([0, 6])


def lottery(p, applications):
    wishes = applications.logits.softmax(4)
    away = applications.away[:, :, None, None]
    applying = (wishes * away * applications.entrants[..., None]).sum((1, 2, 3))
    chance = (applications.seats.clamp_max(1e9) / applying.clamp_min(1e-9)).clamp(1e-9, 1)
    won = wishes * away * chance[:, None, None, None]
    return won + (1 - away) * (1 - won.sum(4, keepdim=True)), -chance.log()


def with_block(block, keys=OPEN | {"choice.seats": 2}):
    scenario = torchedu.load_scenario("contested", keys)
    model = torchedu.Model.build(scenario, dtype=torch.float64, blocks=torchedu.Blocks(attendance=block))
    return list(simulate(RelaxedSimulator(model), load_policy("enrollment", model)))[-1]


def test_an_attendance_block_takes_the_place_of_the_cutoffs():
    own, default, drawn = (with_block(block) for block in (None, torchedu.default_attendance, lottery))
    torch.testing.assert_close(default.schools, own.schools)
    assert not torch.allclose(drawn.schools.enrollment, own.schools.enrollment, atol=0.1)


def test_a_block_that_loses_pupils_or_overfills_a_school_is_never_silent():
    with pytest.raises(InputError, match="sum to one"):
        with_block(lambda p, given: (given.logits.softmax(4) / 2, given.cutoffs))
    with pytest.warns(torchedu.ConvergenceWarning, match="seats did not clear"):
        with_block(lambda p, given: (given.logits.softmax(4), given.cutoffs))
    with pytest.raises(InputError, match="needs school choice"):
        with_block(lottery, SHORT)


def test_seats_that_the_solver_leaves_uncleared_are_reported(monkeypatch):
    monkeypatch.setenv("TORCHEDU_ENGINE", "tensor")
    solve = torchedu.market.implicit.solve_in_float64
    monkeypatch.setattr(
        "torchedu.economics.attendance.solve_in_float64",
        lambda market, start, **_: solve(market, start, "newton", 100.0),
    )
    with pytest.warns(torchedu.ConvergenceWarning, match="seats did not clear"):
        with_block(None)


def test_the_env_resets_rows_alone_and_resumes_under_choice():
    keys = PRIVATE | {"region.changes": [{"year": 2, "community": 3, "school": 0}]}
    env, other = (torchedu.EducationEnv(torchedu.load_scenario("contested", keys), 2, seed=1) for _ in "ab")
    data = env.rollout(3)["next"][:, -1]
    data = env.reset(data.set("_reset", torch.tensor([[True], [False]])))
    other.load_state_dict(env.state_dict())
    for each in (env, other):
        each.step(data.clone().set("action", torch.full((2, 5), 0.2)))
    assert env.state.attendance.zone[:, 3].tolist() == [1, 0] and same(env.state, other.state)


def test_a_sampled_gradient_under_choice_still_warns():
    model = build(OPEN, "contested")
    tilts = torch.zeros(4, requires_grad=True)
    value = torchedu.discounted_return(SampledSimulator(model), lambda seen: tilts.softmax(0)[None])
    with pytest.warns(torchedu.GradientWarning):
        value.backward()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"choice.seats": [1, 2]}, "2 values, but there are 4 schools"),
        ({"choice.seats": -1}, "choice.seats"),
        ({"choice.distance_cost": 0.1}, "latitude"),
        ({"choice.voucher": [1, 1, 1, 1]}, "no public school"),
        ({"region.changes": [{"year": 1, "school": "Schol 1", "seats": 0}]}, r"changes\[0\].*School 1"),
        ({"region.changes": [{"year": 1, "school": 0, "community": 12}]}, "from 0 to 11"),
        ({"region.changes": [{"year": 1, "school": 0}]}, "either `community`"),
        ({"region.changes": [{"year": 1, "school": 0, "seats": 3}], "choice.transfer_cost": None}, "nobody"),
    ],
)
def test_bad_keys_are_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        torchedu.load_scenario("paper", OPEN | keys)


def test_keys_that_would_do_nothing_are_warned_of():
    with pytest.warns(torchedu.DataWarning, match="choice.seats has no effect"):
        torchedu.load_scenario("paper", {"choice.seats": 3})
    with pytest.warns(torchedu.DataWarning, match=r"changes\[0\] is dated 2030, so it never acts.* to 7"):
        torchedu.load_scenario("paper", OPEN | {"region.changes": [{"year": 2030, "school": 1, "seats": 0}]})


def test_clear_market_gives_each_choices_probability_and_still_unpacks_into_five():
    utility = torch.rand(2, 6, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    home = torch.tensor([[0, 1, 2, -1, -1, 0]] * 2)
    found = torchedu.clear_market(utility, 2.0, home, torch.tensor([[1.0, 0.0, 2.0]] * 2), 0.5)
    prices, demand, *_ = found
    moves = home[..., None] != torch.arange(3)
    net = (utility - 2 * prices[:, None] * moves).masked_fill(moves & (torch.arange(3) == 1), -math.inf)
    torch.testing.assert_close(found.probabilities, (net / 0.5).softmax(2))
    torch.testing.assert_close((found.probabilities * moves).sum(1), demand)
    assert len(found) == 5
