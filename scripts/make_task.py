"""Writes the data files of a new task. A released task's files must never be written again.

    python -m scripts.make_task NAME

The scenario is saved whole, so that no later default can reach it. The JSON file holds the features' means
and spreads, and the reference: for each test episode, the gain of a plan for that episode alone. The plan
is made on the relaxed twin, so it knows the region, the hidden parameters and every shock, but not the
households' luck. A second JSON file has the same for the validation episodes.
"""

import functools
import json
import sys

import numpy as np
import torch

import torchedu
from benchmarks.episode_plans import best_plans, following, scoring_episodes
from torchedu.envs.dynamics import task_dynamics
from torchedu.envs.episodes import Episodes
from torchedu.policies.task_scores import play
from torchedu.scenario.household_types import joint_shares, preset
from torchedu.studies.calibration.anchor import solve_anchor
from torchedu.tasks.definitions import DATA, get_task


def few_types(mean_income=None):
    """`us-students` in 6 incomes, 2 levels of education and 3 abilities, which makes gradients cheap."""
    table = preset("us-students")
    joint, levels = joint_shares(table), {}
    cuts = {"income": [0, 5, 8, 10, 12, 14], "education": [0, 4], "ability": [0, 2, 3]}
    for axis, (name, starts) in enumerate(cuts.items()):
        shares = joint.sum(tuple({0, 1, 2} - {axis}))
        means = np.add.reduceat(shares * getattr(table, name), starts) / np.add.reduceat(shares, starts)
        levels[name], joint = means, np.add.reduceat(joint, starts, axis)
    if mean_income:
        levels["income"] *= mean_income / (joint.sum((1, 2)) @ levels["income"])
    return {name: values.round(5).ravel().tolist() for name, values in (levels | {"weights": joint}).items()}


def scenario_of(name):
    if name == "paper-v1":
        return torchedu.load_scenario("paper")
    keys = {"simulation.horizon": 30}
    if name == "state-aid-v1":
        path = DATA.parents[1] / "cli" / "starter" / "state" / "scenario.toml"
        region = torchedu.load_scenario(path).region
        kept = [at for at in range(36) if at % 3 != 0 or region.enrollment[at] > 5000][:24]
        columns = ["quality", "enrollment", "spending", "need", "aid", "tax_base", "income", "home_value"]
        keys |= {f"region.{c}": [getattr(region, c)[at] for at in kept] for c in [*columns, "school_names"]}
        keys |= {"region.district": list(range(24)), "region.amenity": [0.5] * 24, "region.capacity": 100}
        keys |= {"region.community_names": keys["region.school_names"]}
        keys["region.price"] = [0.06 * value for value in keys["region.home_value"]]
        keys["households.types"] = few_types(
            np.average(keys["region.income"], weights=keys["region.enrollment"])
        )
        keys |= {"government.inequality_aversion": 1, "government.max_yearly_cut": 0.1}
        keys["government.budget"] = sum(keys["region.aid"])
        return solve_anchor(torchedu.load_scenario("paper", keys), "cpu")
    keys |= {"region.num_communities": 12, "region.num_schools": 6, "households.types": few_types()}
    # About one unit of money for each pupil, at which a school of the usual cost has the usual quality.
    if name == "displacement-v1":
        keys |= {
            "households.quality_preference": 6,
            "households.moving_cost": 0.25,
            "households.amenity_weight": 3,
        }
        keys |= {"schools.adjustment_rate": 0.12, "region.quality": [0.5] * 6, "region.seed": 1}
        keys |= {"government.inequality_aversion": 0, "government.poorest_share": 0.25}
    if name in ("regions-v1", "displacement-v1"):
        return torchedu.load_scenario("paper", keys | {"government.budget": 440})
    return torchedu.load_scenario(
        "paper", keys | {"government.budget": 480, "government.inequality_aversion": 0}
    )


def feature_scales(task):
    """Under tilts that wander, as a policy's would."""
    task.stored.update(mean=[0.0] * len(task.features), spread=[1.0] * len(task.features))
    episodes, generator = Episodes(task_dynamics(task), 256, 0), torch.Generator().manual_seed(0)
    episodes.reset()
    tilt, seen = torch.zeros(256, task.scenario.num_schools), []
    for _ in range(task.scenario.simulation.horizon):
        seen.append(episodes.observe()["schools"])
        tilt = 0.8 * tilt + 0.2 * torch.randn(tilt.shape, generator=generator)
        episodes.step(tilt)
    features = torch.cat(seen).flatten(0, 1)
    return {"mean": rounded(features.mean(0), 4), "spread": rounded(features.std(0), 4)}


def reference(task, split):
    episodes = functools.partial(scoring_episodes, task.name, split=split)
    plans, price = best_plans(episodes(relaxed=True))
    returns, costs = play(episodes(), following(plans))
    gains = returns - play(episodes(), following(0 * plans))[0]
    promised, usual = (play(episodes(True), following(x))[0].mean() for x in (plans, 0 * plans))
    print(f"{task.name}: gain {gains.mean():.4f}, and {promised - usual:.4f} on the twin")
    print(f"Its cost is {costs.mean():.4f}, at a price of {price:.3f}")
    return {"cost_price": round(price, 3), "reference_gains": rounded(gains, 5)}


def rounded(values, digits):
    return [float(f"{value:.{digits}g}") for value in values.tolist()]


def write_definition(task, scenario_file, figures_file):
    scenario = scenario_of(task.name)
    every_key = {
        f"{section}.{key}": value
        for section in ("households", "schools", "government")
        for key, value in scenario.model_dump()[section].items()
        if value is not None
    }
    torchedu.save_scenario(torchedu.load_scenario(scenario, every_key), scenario_file)
    figures_file.write_text("{}")
    task.stored.update(feature_scales(task))
    task.stored.update(reference(task, "test"))
    figures_file.write_text(json.dumps(task.stored) + "\n")


if __name__ == "__main__":
    task = get_task(sys.argv[1])
    *files, validation_file = (DATA / f"{task.name}.{kind}" for kind in ("toml", "json", "validation.json"))
    if validation_file.exists():
        sys.exit(f"{task.name} has its files. To change a task, define a new version.")
    if not files[1].exists():
        write_definition(task, *files)
    gains = reference(task, "validation")["reference_gains"]
    validation_file.write_text(json.dumps({"reference_gains": gains}) + "\n")
