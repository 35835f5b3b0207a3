"""Runs saved in a released format must open, whole, for good. Add to tests/data; never regenerate it."""

import hashlib

import pytest
import safetensors.torch
import torch

import torchedu
from tests.helpers import DATA
from torchedu import Run, evaluate, load_policy

FIRST = DATA / "format-1"


@pytest.mark.parametrize("name", ["shared", "paper", "schedule"])
def test_a_format_1_run_gives_the_shares_that_it_gave_when_saved(name):
    recorded, run = (
        safetensors.torch.load_file(FIRST / "observation_and_shares.safetensors"),
        Run.open(FIRST / name),
    )
    scenario = run.scenario()
    assert scenario.region.capacity == (120, 15, 60, 1, 90) and run.read_metrics()
    torch.testing.assert_close(load_policy(run.folder, scenario)(recorded), recorded[f"shares.{name}"])


@pytest.mark.parametrize(
    ("name", "released"), [("shared", 3.385941), ("paper", 3.044317), ("schedule", 3.391383)]
)
def test_a_format_1_run_scores_as_it_did_in_its_release(name, released):
    scored = evaluate(Run.open(FIRST / name).scenario(), {name: FIRST / name}, 200, device="cpu")
    # The same episodes, so the tolerance is for rounding that tips a choice: a tenth of the standard error.
    assert scored.summary()[name]["return"]["mean"] == pytest.approx(released, abs=6e-4)


def crowded(p, schools):
    return torchedu.default_production(p, schools) - 0.0002 * schools.pupils


@pytest.mark.parametrize(
    ("name", "released"), [("formula", 3.01523), ("shared", 3.01535), ("blocks", 3.44305)]
)
def test_a_format_2_run_opens_whole_and_scores_as_it_did(name, released):
    run = Run.open(DATA / "format-2" / name)
    scenario, blocks = run.scenario(), torchedu.Blocks(production=crowded) if name == "blocks" else None
    if blocks:
        assert run.blocks == {"production": "crowded"} and scenario.region.redraw
    else:
        assert len(scenario.uncertainty) == 4 and scenario.region.outlines and scenario.anchor.fit
    scored = evaluate(scenario, {name: run}, 20, device="cpu", blocks=blocks, gain=False)
    assert scored.summary()[name]["return"]["mean"] == pytest.approx(released, abs=3e-4)


def test_a_format_1_formula_opens_whole():
    formula = torchedu.Formula.load(DATA / "format-2" / "formula" / "formula.toml")
    assert formula.model_dump(exclude_none=True) == {
        "lump_sum": 100000.0,
        "weights": {"need": 0.535},
        "concentration": {"above": 0.55, "weight": 0.355},
        "max_loss": 0.05,
        "max_gain": 0.065,
    }


def homes_digest(source, changes, engine):
    scenario = torchedu.load_scenario(source, changes | {"market.tolerance": 1e-9})
    env = torchedu.EducationEnv(scenario, 3, seed=1, dtype=torch.float64, engine=engine)
    env.rollout(6, lambda seen: seen["enrollment"] / seen["enrollment"].sum(1, keepdim=True))
    return hashlib.sha256(b"".join(x[:, :-1].numpy().tobytes() for x in env.state.households)).hexdigest()[
        :12
    ]


@pytest.mark.parametrize("engine", ["fused", "tensor"])
@pytest.mark.parametrize(
    ("source", "changes", "released"),
    [
        ("paper", {}, "3440c0543813"),
        ("contested", {"region.capacity": 700}, "1d042303baf4"),
        (DATA / "format-2" / "formula" / "scenario.toml", {}, "a5aab27fe000"),
    ],
)
def test_the_same_households_get_the_same_homes_as_in_release_0_2_0(source, changes, released, engine):
    assert homes_digest(source, changes, engine) == released


def test_a_format_3_plan_of_state_aid_opens_whole_and_scores_as_it_did():
    run = Run.open(DATA / "format-3" / "aid")
    scenario, formula = run.scenario(), torchedu.Formula.load(run.folder / "formula.toml")
    assert scenario.is_aid_region and scenario.region.enrollment_trend == -0.01 and scenario.region.table
    assert formula.parsed.solves == "foundation" and len(formula.parsed.ranges()) == 2
    scored = evaluate(scenario, {"plan": run}, 8, device="cpu").summary()["plan"]
    assert scored["gain"]["mean"] == pytest.approx(0.06170, abs=3e-4)


def test_a_format_3_run_of_the_users_own_network_opens_with_that_network():
    run, network = Run.open(DATA / "format-3" / "own"), torch.nn.Linear(60, 4)
    policy = load_policy(run, run.scenario(), network=network)
    scored = evaluate(run.scenario(), {"own": policy}, 20, device="cpu").summary()["own"]
    assert scored["gain"]["mean"] == pytest.approx(-0.06324, abs=3e-4)


def test_format_4_runs_on_a_task_and_on_a_state_score_as_they_did():
    folder = DATA / "format-4"
    assert torchedu.score("regions-v1", folder / "task").normalised == pytest.approx(0.1949, abs=2e-3)
    scored = evaluate(Run.open(folder / "anchored").scenario(), {"ppo": folder / "anchored"}, 4, device="cpu")
    assert scored.summary()["ppo"]["gain"]["mean"] == pytest.approx(0.00961, abs=2e-4)


def test_a_format_5_run_that_was_trained_in_groups_scores_as_it_did():
    run = Run.open(DATA / "format-5" / "task")
    assert torchedu.score("regions-v1", run).normalised == pytest.approx(0.4978, abs=2e-3)


def test_a_format_6_run_with_a_width_of_its_own_scores_as_it_did():
    run = Run.open(DATA / "format-6" / "task")
    assert run.manifest["settings"]["width"] == 8
    assert torchedu.score("regions-v1", run).normalised == pytest.approx(0.5052, abs=2e-3)


def test_a_format_4_scenario_keeps_its_objective():
    scenario = torchedu.load_scenario(DATA / "format-4" / "scenario.toml")
    assert scenario == torchedu.load_scenario("contested", {"government.poorest_share": 0.25})


def test_a_format_4_scenario_keeps_its_excluded_rows_its_tax_relief_and_its_history_of_aid():
    scenario = torchedu.load_scenario(DATA / "format-4" / "accounts.toml")
    assert [(row.name, row.pupils) for row in scenario.region.excluded] == [("Hazel", 1800)]
    assert scenario.government.tax_relief == 0.1
    assert torchedu.backtest(scenario, 2021).money["levy"].errors["model"] == pytest.approx(0.2943, abs=1e-3)


def test_a_format_3_formula_opens_whole():
    formula = torchedu.Formula.load(DATA / "format-4" / "formula.toml")
    payroll = torchedu.pay(DATA / "format-4" / "table.csv", formula, 2.9e9)
    assert formula.parsed.label("new_money") == "New money for the tiers"
    assert payroll.columns["tier_1"].sum() == pytest.approx(0.5 * (2.9e9 - 2.515e9))


def test_an_earlier_scenario_opens_though_its_table_has_text_under_a_later_roles_header(tmp_path):
    rows = ["name,quality,enrollment,aid,levy,tax_base", "A,60,400,yes,,0", "B,40,500,no,3 mills,5"]
    (tmp_path / "t.csv").write_text("\n".join(rows))
    (tmp_path / "s.toml").write_text('format_version = 2\n[region]\nschools = "t.csv"')
    with pytest.warns(torchedu.DataWarning, match="'aid' is not used"):
        region = torchedu.load_scenario(tmp_path / "s.toml").region
    assert region.enrollment == (400, 500) and not region.has_aid


def env_of_checkpoint(name):
    if name == "plain":
        return torchedu.EducationEnv("paper", 2, seed=99, action="box")
    if name == "relaxed":
        scenario = Run.open(DATA / "format-4" / "anchored").scenario()
        return torchedu.RelaxedEducationEnv(scenario, 1, seed=99, action="box")
    return torchedu.make_task(name, 1, 99)


@pytest.mark.parametrize("name", ["plain", "relaxed", "shocks-v1", "state-aid-v1", "displacement-v1"])
@pytest.mark.parametrize("folder", ["format-4", "format-5"])
def test_a_checkpoint_from_mid_episode_goes_on_to_the_same_rewards_and_next_episode(folder, name):
    saved, env = torch.load(DATA / folder / "envs.pt", weights_only=True)[name], env_of_checkpoint(name)
    data = env.reset().set("quality", saved["quality"])
    env.load_state_dict(saved["state_dict"])
    years = env.rollout(
        saved["rewards"].shape[1],
        lambda seen: 3 * (0.5 - seen["quality"]),
        auto_reset=False,
        tensordict=data,
        break_when_any_done=False,
    )
    torch.testing.assert_close(years["next", "reward"][..., 0], saved["rewards"], atol=1e-4, rtol=0)


def test_a_checkpoint_of_a_later_release_or_another_env_is_refused():
    env = env_of_checkpoint("shocks-v1")
    with pytest.raises(torchedu.InputError, match="format_version 99"):
        env.load_state_dict({"_extra_state": env.get_extra_state() | {"format_version": 99}})
    with pytest.raises(torchedu.InputError, match="another scenario"):
        env.load_state_dict(torch.load(DATA / "format-4/envs.pt")["displacement-v1"]["state_dict"])
