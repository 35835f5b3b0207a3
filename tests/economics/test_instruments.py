"""Instruments beside money: the teachers, and a user's own."""

import copy
import csv
from typing import ClassVar

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import InitTracker, TransformedEnv
from torchrl.envs.utils import check_env_specs

import torchedu
from tests.helpers import DATA, SHORT, SHORT_FLAGS, Page, build, cli, same
from torchedu import Blocks, Effects, InputError, Model, RelaxedSimulator, SampledSimulator, load_scenario

TEACHERS = {"instruments.teachers": {}}
THIRTY = {"simulation.horizon": 30, "simulation.burn_in": 20}
STEADY = [0.8, -0.5, 0, -0.3]


class Repairs(torchedu.Instrument):
    name = "repairs"
    parameters: ClassVar = {"decay": 0.2, "price": 1.0}

    def start(self, p, schools):
        return {"upkeep": torch.zeros_like(schools.quality), "spent": torch.zeros(1, 2, 3)}

    def step(self, p, schools, state, action):
        own = p.instruments["repairs"]
        upkeep, cost = state["upkeep"].lerp(action, own["decay"]), own["price"][:, 0] * action.square().sum(1)
        pull = 0.3 * upkeep[:, p.district, None]
        effects = Effects(cost + 0.5, 0.05 * upkeep, torchedu.Tastes(pull[..., None], pull, 0))
        return {"upkeep": upkeep, "spent": state["spent"] + cost[:, None, None]}, effects


REPAIRS = Blocks(instruments=[Repairs()])


def both(keys=None, dtype=torch.float64, engine=None):
    scenario = load_scenario("contested", SHORT | TEACHERS | (keys or {}))
    return Model.build(scenario, dtype=dtype, blocks=REPAIRS, engine=engine)


def years_of(simulator, actions, rows=1):
    """Each year's first state and outcome under the enrollment rule and steady `actions`."""
    state = simulator.reset(rows, 1)
    for _ in range(simulator.model.horizon):
        shares = state.pupils.number / state.pupils.number.sum(1, keepdim=True)
        following, outcome = simulator.step(state, shares, instruments=actions)
        yield state, outcome
        state = following


def value(model, actions):
    return sum(
        0.95**t * x.reward.sum() for t, (_, x) in enumerate(years_of(RelaxedSimulator(model), actions))
    )


@pytest.mark.parametrize(("action", "expected"), [([0] * 4, 8.1276), (STEADY, 8.1386)])
def test_teachers_give_the_prototypes_returns_and_agree_with_numpy(action, expected):
    model, strong, total = build(THIRTY | TEACHERS, "contested", torch.float64), None, 0
    discount = model.scenario.government.discount

    def drawn(weights):
        return weights / weights.sum()

    for t, (state, outcome) in enumerate(
        years_of(RelaxedSimulator(model), {"teachers": torch.tensor([action])})
    ):
        posts = drawn(state.pupils.number[0].numpy())
        wanted, sent = (
            drawn(posts * np.exp(4 * state.pupils.peers[0].numpy())),
            drawn(posts * np.exp(2 * np.float32(action))),
        )
        strong = 0.25 * (0.1 * posts + 0.08 * wanted) / 0.18 if strong is None else strong
        strong = 0.82 * strong + 0.25 * (0.1 * sent + 0.08 * wanted)
        schools = outcome.schools
        usual = (
            0.5 * np.sqrt(np.minimum((schools.funding / schools.enrollment)[0].numpy(), 1))
            + 0.5 * schools.peers[0].numpy()
        )
        target = usual + 0.2 * (np.minimum(strong / posts, 1) - 0.25)
        np.testing.assert_allclose(
            schools.quality[0], 0.6 * state.schools.quality[0].numpy() + 0.4 * target, 1e-6
        )
        total += discount**t * float(outcome.reward)
    assert total == pytest.approx(expected, abs=1e-3)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0, 1), st.floats(0, 0.5), st.floats(0, 0.5), st.booleans())
def test_no_teacher_and_no_dollar_is_lost(seed, share, rotation, mobility, has_choice):
    keys = {"instruments.teachers": {"share": share, "rotation": rotation, "mobility": mobility}}
    keys |= {"choice.transfer_cost": 0.5, "government.max_yearly_cut": 0.1} if has_choice else {}
    actions = 3 * torch.randn(2, 2, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    simulator = SampledSimulator(both(keys | {"region.seed": seed}))
    for _, year in years_of(simulator, dict(zip(("teachers", "repairs"), actions, strict=True)), 2):
        assert year.instruments["teachers"]["strong"].sum(1).tolist() == pytest.approx([share] * 2)
        torch.testing.assert_close(year.instrument_cost, 0.5 + actions[1].clamp(-1, 1).square().sum(1))
        assert (year.schools.funding.sum(1) + year.instrument_cost).tolist() == pytest.approx([100] * 2)


def test_gradients_in_actions_and_parameters_agree_with_finite_differences():
    model = both({"market.tolerance": 1e-10, "simulation.horizon": 4})

    def total(actions, decay, effect):
        own = model.with_parameters(
            **{"instruments.repairs.decay": decay, "instruments.teachers.effect": effect}
        )
        return value(own, {"repairs": actions[:1], "teachers": actions[1:]})

    inputs = [
        torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([STEADY, STEADY[::-1]], 0.3, 0.2)
    ]
    assert torch.autograd.gradcheck(total, inputs, eps=1e-5, atol=1e-7, rtol=1e-4)


def test_a_sampled_sort_keeps_the_gradient_in_an_instruments_state():
    simulator = RelaxedSimulator(build(SHORT | TEACHERS, "contested"), sampled_demography=True)
    action = torch.zeros(1, 4, requires_grad=True)
    state, _ = simulator.step(simulator.reset(), torch.full((1, 4), 0.25), {"teachers": action})
    state, _ = simulator.step(state, torch.full((1, 4), 0.25))
    assert torch.autograd.grad(state.instruments["teachers"]["strong"][0, 0], action)[0][0, 0] > 0.005


def test_engines_agree_and_the_control_variate_knows_nothing_of_the_action():
    def last(engine, size):
        simulator = SampledSimulator(both({"market.tolerance": 1e-9}, engine=engine))
        actions = dict.fromkeys(("teachers", "repairs"), size * torch.tensor([STEADY] * 2))
        return list(years_of(simulator, actions, 2))[-1]

    fused, tensor, idle = last("fused", 1), last("tensor", 1), last("fused", 0)
    torch.testing.assert_close(fused[1].reward, tensor[1].reward)
    assert not torch.allclose(fused[1].reward, idle[1].reward)
    pooled, idle_pooled = fused[0].controls["pooled"], idle[0].controls["pooled"]
    torch.testing.assert_close(pooled.quality, idle_pooled.quality)
    assert (
        not pooled.instruments["repairs"]["upkeep"].any() and fused[0].instruments["repairs"]["upkeep"].any()
    )


def test_today_holds_in_an_anchored_region_and_an_exempt_school_keeps_its_teachers(anchored, state):
    model = Model.build(
        load_scenario(anchored, TEACHERS | {"government.exempt": [0]}), dtype=torch.float64
    ).central()
    rule, action = torchedu.load_policy("status-quo", model), -torch.eye(model.num_schools)[:2].sum(0)[None]
    *_, idle = torchedu.simulate(RelaxedSimulator(model), rule)
    torch.testing.assert_close(idle.schools.quality[0], model.initial_quality, atol=2e-4, rtol=0)
    *_, year = torchedu.simulate(RelaxedSimulator(model), lambda seen: torch.cat([rule(seen), action], 1))
    change = (year.instruments["teachers"]["strength"] - idle.instruments["teachers"]["strength"])[0]
    assert abs(change[0]) < 1e-3 and change[1] < -0.1
    with pytest.raises(InputError, match="'teachers'.*does not post"):
        Model.build(load_scenario(state, {"instruments.teachers.effect": 0.1}))


def test_parameters_are_scenario_keys(tmp_path):
    ranges = {"uncertainty": {"instruments": {"repairs": {"decay": [0.5, 0.6]}}}}
    scenario = both(ranges | {"instruments.repairs.price": 2}).scenario
    torchedu.save_scenario(scenario, tmp_path / "s.toml")
    assert load_scenario(tmp_path / "s.toml") == scenario
    assert scenario.instruments == {"teachers": {}, "repairs": {"price": 2}}
    simulator = RelaxedSimulator(Model.build(scenario, blocks=REPAIRS))
    state, year = next(years_of(simulator, {"repairs": torch.ones(3, 4)}, 3))
    decay = state.drawn["instruments.repairs.decay"]
    assert (
        len(decay.unique()) == 3
        and ((decay > 0.5) & (decay < 0.6)).all()
        and (year.instrument_cost == 8.5).all()
    )
    torch.testing.assert_close(year.instruments["repairs"]["upkeep"], decay.expand(3, 4))
    flags = "--vary", "instruments.teachers.effect=0,0.5", "--policy", "equal", "--episodes", 2
    assert cli("sweep", *SHORT_FLAGS, *flags, "--out", tmp_path) == 0
    with (tmp_path / "sweep.csv").open(encoding="utf-8-sig") as file:
        none, some = (float(row["mean"]) for row in csv.DictReader(file) if row["metric"] == "return")
    plain = torchedu.evaluate(load_scenario("paper", SHORT), "equal", 2).summary()["equal"]["return"]["mean"]
    assert none == pytest.approx(plain) and abs(some - plain) > 1e-4


@pytest.mark.parametrize("kind", [torchedu.EducationEnv, torchedu.RelaxedEducationEnv])
def test_an_env_passes_torchrls_check_and_resumes_exactly(kind):
    def make(seed):
        return kind(both().scenario, 2, seed=seed, action="box", blocks=REPAIRS)

    env, other = make(1), make(2)
    check_env_specs(make(3))
    data = env.step_mdp(env.rollout(3)[:, -1])
    other.load_state_dict(copy.deepcopy(env.state_dict()))
    first, second = (x.rollout(4, auto_reset=False, tensordict=data.clone()) for x in (env, other))
    assert (first == second).all() and first["instruments", "repairs"].any()
    assert torch.equal(first["observation"][..., -4:], first["teachers.strength"])
    with pytest.raises(InputError, match="'repairs', 'teachers'"):
        kind(load_scenario("contested", SHORT), 2).load_state_dict(env.state_dict())


@pytest.mark.parametrize("action", ["box", "shares"])
def test_gymnasium_and_stable_baselines_take_k_more_numbers_for_each(action):
    scenario, options = both().scenario, {"action": action, "blocks": REPAIRS}
    env = gymnasium.make("torchedu:Education-v0", scenario=scenario, **options)
    check_env(env.unwrapped, skip_render_check=True)
    wide = np.array([[0.1, 0.2, 0.3, 0.4, *STEADY, *STEADY[::-1]]], np.float32)
    env.reset(seed=1)
    vector = torchedu.make_sb3_env(scenario, 1, 1, **options)
    vector.reset()
    own = torchedu.EducationEnv(scenario, 1, seed=1, **options)
    money, repairs, teachers = torch.tensor(wide).split(4, 1)
    data = own.reset().update({"action": money, "instruments": {"repairs": repairs, "teachers": teachers}})
    expected = float(own.step(data)["next", "reward"])
    assert [env.step(wide[0])[1], vector.step(wide)[1][0]] == pytest.approx([expected] * 2)


def test_a_policy_of_ones_own_plays_them_in_every_form():
    scenario, steady = load_scenario("contested", SHORT | TEACHERS), torch.tensor([STEADY] * 2)
    module = TensorDictModule(lambda x: (0 * x, steady), ["quality"], ["action", ("instruments", "teachers")])
    policies = {
        "module": module,
        "wide": lambda seen: torch.cat([0 * steady, steady], 1),
        "idle": lambda seen: 0 * steady,
    }
    env = TransformedEnv(torchedu.EducationEnv(scenario, 2, seed=5, action="box"), InitTracker())
    for options in ({"action": "box"}, {"env": env}):
        gains = {
            name: x["gain"] for name, x in torchedu.evaluate(scenario, policies, 2, **options).metrics.items()
        }
        assert gains["module"] == pytest.approx(gains["wide"]) and abs(gains["wide"]).min() > 1e-4
        assert gains["idle"] == pytest.approx([0, 0], abs=1e-5)


@pytest.mark.parametrize("method", ["ppo", "feedback", "schedule"])
def test_a_learner_finds_an_instrument_that_pays_and_its_run_needs_it(method, tmp_path):
    class Tutors(torchedu.Instrument):
        name = "tutors"

        def step(self, p, schools, state, action):
            return state, Effects(quality=0.1 * action)

    scenario, blocks = load_scenario("paper", SHORT), Blocks(instruments=[Tutors()])
    if method == "ppo":
        run = torchedu.train(scenario, tmp_path, torchedu.PPOSettings(steps=2560), blocks=blocks)
    else:
        run = torchedu.plan(scenario, tmp_path, torchedu.PlanSettings(method, iterations=8), blocks=blocks)
    assert torchedu.evaluate(scenario, {"p": tmp_path}, 2, blocks=blocks).metrics["p"]["gain"].min() > 0.2
    policy = torchedu.load_policy(run, scenario, blocks=blocks)
    env = torchedu.EducationEnv(scenario, 2, seed=1, blocks=blocks)
    for years in (env.rollout(2, policy), Collector(env, policy, frames_per_batch=4).next()):
        assert years["instruments", "tutors"].min() > 0.5 and years["action"].shape == (2, 2, 4)
    with pytest.raises(InputError, match=r"instrument 'tutors'.*instruments=\[Tutors\(\)\]"):
        torchedu.evaluate(scenario, {"p": tmp_path}, 2)


def test_compare_takes_them_and_a_run_without_them_plays_zero(trained, short, tmp_path):
    torchedu.compare(short, tmp_path, seeds=1, effort=1e-4, blocks=REPAIRS)
    assert {torchedu.Run.open(x).manifest["instruments"][0] for x in (tmp_path / "runs").iterdir()} == {
        "repairs"
    }
    env = torchedu.EducationEnv(load_scenario(short, TEACHERS), seed=1)
    assert not env.rollout(2, torchedu.load_policy(trained, env.scenario))["instruments", "teachers"].any()


def test_a_report_shows_each_schools_strong_teachers_as_an_assumption(anchored, tmp_path):
    keys = SHORT | TEACHERS | {"uncertainty": {"instruments.teachers.effect": [0.1, 0.3]}}
    torchedu.save_scenario(load_scenario(anchored, keys), path := tmp_path / "s.toml")
    assert (
        cli("plan", "--scenario", path, "--mode", "schedule", "--iterations", 4, "--out", tmp_path / "a") == 0
    )
    assert (
        cli(
            "plan",
            *SHORT_FLAGS,
            "--set",
            "instruments.teachers={}",
            "--iterations",
            2,
            "--episodes",
            2,
            "--out",
            tmp_path / "b",
        )
        == 0
    )
    for folder in "ab":
        texts = [text.strip() for text in Page(tmp_path / folder / "report.html").shown]
        assert "Strong teachers" in texts and any("Their effect is an assumption" in text for text in texts)
    with (tmp_path / "a/budget.csv").open(encoding="utf-8-sig") as file:
        last = [float(row["teachers.strength"]) for row in csv.DictReader(file) if row["year"] == "7"]
    assert np.argmax(last) == np.argmin(anchored.region.quality)
    assert f"{max(last):.1%}" in [text.strip() for text in Page(tmp_path / "a/report.html").shown]


def test_an_episode_with_teachers_replays_on_a_gpu_as_it_runs_without_a_graph(gpu):
    scenario = load_scenario(
        "paper",
        TEACHERS
        | {"region.capacity": 8, "government.budget": 8, "simulation.horizon": 3, "simulation.burn_in": 1},
    )
    envs = [torchedu.EducationEnv(scenario, 1, "cuda", 1, engine=name) for name in ("compiled", "tensor")]
    replayed, plain = (env.rollout(3)["next"] for env in envs)
    assert envs[0].simulator.compiled is not None
    for key in ("reward", "teachers.strong"):
        torch.testing.assert_close(replayed[key], plain[key])


def faulty(step=None, start=None):
    methods = {"step": step or (lambda self, p, schools, state, action: (state, Effects()))}
    methods |= {"start": start} if start else {}
    return Blocks(instruments=[type("Faulty", (torchedu.Instrument,), {"name": "odd", **methods})()])


@pytest.mark.parametrize(
    ("blocks", "keys", "actions", "message"),
    [
        (faulty(), {}, {"odd": torch.zeros(1, 3)}, r"'odd' should be a tensor \[1, 4\] \(got \[1, 3\]"),
        (faulty(), {}, {"od": torch.zeros(1, 4)}, "no instrument 'od'.*'odd'"),
        (faulty(), {}, {"odd": torch.full((1, 4), torch.nan)}, "'odd' holds NaN"),
        (faulty(), {"instruments.odd.size": 1}, {}, "'odd' has no parameter 'size'"),
        (None, {"instruments.teacher.share": 1}, {}, "'teacher', which is not given.*'teachers'"),
        (None, {"instruments.teachers.mobility": 0.95}, {}, "'teachers'.*from 0 to 1"),
        (None, {"uncertainty": {"instruments.teachers.share": [0, 2]}}, {}, "'teachers'.*from 0 to 1"),
        (None, {"instruments.teachers": 1}, {}, "instruments.teachers should be a table"),
        (faulty(lambda _, p, s, state, a: (state, Effects(101 + a[:, 0]))), {}, {}, "'odd'.* 101, .* 100"),
        (faulty(lambda _, p, s, state, a: (state, Effects(a))), {}, {}, r"'odd': its cost .* \[1\]"),
        (faulty(lambda _, p, s, state, a: (state, Effects(quality=a[0]))), {}, {}, "'odd': its quality"),
        (faulty(lambda _, p, s, state, a: (state, Effects(quality=a / a))), {}, {}, "'odd' gave NaN"),
        (faulty(lambda _, p, s, state, a: (state, Effects(tastes=a))), {}, {}, "'odd': its tastes"),
        (faulty(lambda _, p, s, state, a: ({"new": a}, Effects())), {}, {}, "'odd': its state.*'new'"),
        (faulty(lambda _, p, s, state, a: Effects()), {}, {}, "'odd' should return its state and"),
        (faulty(start=lambda _, p, s: s.quality), {}, {}, "'odd' should start a dict"),
    ],
)
def test_a_fault_names_the_instrument(blocks, keys, actions, message):
    with pytest.raises((InputError, torchedu.NumericalError), match=message):
        next(years_of(RelaxedSimulator(Model.build(load_scenario("paper", keys), blocks=blocks)), actions))


def test_an_instrument_cannot_reach_the_state_and_needs_a_name_of_its_own():
    def meddle(self, p, schools, state, action):
        schools.quality.zero_(), schools.pupils.zero_()
        return state, Effects()

    plain, meddled = (
        list(years_of(RelaxedSimulator(Model.build(load_scenario("paper", SHORT), blocks=x)), {}))[-1][1]
        for x in (None, faulty(meddle))
    )
    assert same(plain.schools, meddled.schools)
    for instruments in ([Repairs], [Repairs(), Repairs()], [torchedu.Instrument()], Repairs()):
        with pytest.raises(InputError, match="[Ii]nstrument"):
            Blocks(instruments=instruments)


def test_a_format_6_run_with_teachers_scores_as_it_did_and_needs_them():
    run = torchedu.Run.open(DATA / "format-6" / "teachers")
    gain = torchedu.evaluate(run.scenario(), {"p": run}, 4).summary()["p"]["gain"]["mean"]
    assert gain == pytest.approx(0.0441, abs=2e-3)
    with pytest.raises(InputError, match=r"plays the instruments \['teachers'\]"):
        torchedu.evaluate(load_scenario(run.scenario(), {"instruments": {}}), {"p": run}, 4)
