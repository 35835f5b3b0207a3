"""The paper's four studies, and a fifth that checks three readings of them, as lists of trials."""

from typing import Any, NamedTuple

from torchedu.studies.experiments.trials import Effort

FULL = Effort(regions=32)
QUICK = Effort(episodes=20, steps=5_000, paper_steps=1_000, iterations=10, regions=2)


class Setting(NamedTuple):
    name: str
    overrides: dict[str, Any]
    policy: str = "ppo"


class Experiment(NamedTuple):
    """One table of the paper. `name` and the settings' names are the keys of published.csv."""

    name: str
    title: str
    varied: str
    settings: list[Setting]


def _sensitivity(key: str, varied: str, values: list[float]) -> Experiment:
    settings = [Setting(f"{value:g}", {key: value}) for value in values]
    return Experiment(key.split(".")[1], f"Sensitivity to {varied.lower()}", varied, settings)


def _ablation(name: str, peers: bool, prices: bool) -> Setting:
    # Only with entrants held in place does the model have as many pupils as this table implies.
    switches = {"schools.peer_feedback": peers, "market.endogenous_prices": prices}
    return Setting(name, {**switches, "population.entrants_may_depart": False})


def _size(communities: int, schools: int) -> dict[str, Any]:
    # Seed 42 draws the built-in region's amenities for the first twelve communities.
    return {"region.num_communities": communities, "region.num_schools": schools, "region.seed": 42}


_POLICIES = ("equal", "enrollment", "compensatory", "lookahead", "ppo-paper", "ppo", "schedule", "feedback")
_DOUBLINGS = [0.25, 0.5, 1, 2, 4]

STUDIES = {
    "comparison": [
        Experiment("comparison", "Policy comparison", "Policy", [Setting(p, {}, p) for p in _POLICIES])
    ],
    "ablation": [
        Experiment(
            "ablation",
            "Ablation",
            "Mechanisms",
            [
                _ablation("neither", peers=False, prices=False),
                _ablation("peers only", peers=True, prices=False),
                _ablation("prices only", peers=False, prices=True),
                _ablation("full model", peers=True, prices=True),
            ],
        )
    ],
    "sensitivity": [
        _sensitivity("government.inequality_aversion", "Inequality aversion", [0, 0.5, 1, 2, 4]),
        _sensitivity("households.quality_preference", "Quality preference", _DOUBLINGS),
        _sensitivity("households.price_sensitivity", "Price sensitivity", _DOUBLINGS),
        _sensitivity("households.temperature", "Temperature", _DOUBLINGS),
        _sensitivity("schools.peer_weight", "Peer weight", [0, 0.25, 0.5, 0.75, 1]),
    ],
    "scale": [
        Experiment(
            "scale",
            "Region size",
            "Communities x schools",
            [Setting(f"{m} x {k}", _size(m, k)) for m in (12, 24) for k in (4, 8, 12)],
        )
    ],
    "checks": [
        Experiment(
            "checks",
            "Checks under the enrollment rule",
            "Setting",
            [
                Setting("24 x 4, budget 100", _size(24, 4), "enrollment"),
                Setting("24 x 4, budget 200", {**_size(24, 4), "government.budget": 200}, "enrollment"),
                Setting("no prices", {"market.endogenous_prices": False}, "enrollment"),
                Setting("occupancy 0.8", {"population.initial_occupancy": 0.8}, "enrollment"),
            ],
        )
    ],
}
