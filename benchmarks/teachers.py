"""What each learner gains on `contested` by posting teachers, over what it gains by money alone.

python -m benchmarks.teachers [LEARNER ...]
"""

import argparse
import tempfile

import torchedu
from torchedu.economics.teachers import Teachers
from torchedu.policies.planning.planner import relaxed_return

KEYS = {"simulation.horizon": 30, "simulation.burn_in": 20, "instruments.teachers": {}}
LEARNERS = "schedule", "feedback", "ppo"


class Unposted(Teachers):
    """The same teachers, who ignore the action."""

    def step(self, p, schools, state, action):
        return super().step(p, schools, state, 0 * action)


def gains(learner: str, seed: int, blocks: torchedu.Blocks | None) -> tuple[float, float]:
    """Over the enrollment rule, on 200 sampled episodes and on the relaxed simulator."""
    scenario = torchedu.load_scenario("contested", KEYS)
    with tempfile.TemporaryDirectory() as folder:
        if learner == "ppo":
            run = torchedu.train(scenario, folder, torchedu.PPOSettings(seed=seed), blocks=blocks)
        else:
            run = torchedu.plan(scenario, folder, torchedu.PlanSettings(learner, seed), blocks=blocks)
        sampled = torchedu.evaluate(scenario, {"it": run}, 200, blocks=blocks).metrics["it"]["gain"].mean()
        model = torchedu.Model.build(scenario, blocks=blocks)
        own, usual = (relaxed_return(model, torchedu.load_policy(x, model)) for x in (run, "enrollment"))
    return sampled, own - usual


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("learners", nargs="*", default=LEARNERS)
    for learner in parser.parse_args().learners:
        for name, blocks in {"money": torchedu.Blocks(instruments=[Unposted()]), "both": None}.items():
            found = (gains(learner, seed, blocks) for seed in range(3))
            print(
                f"{learner}, {name}:",
                ", ".join("{:.3f} ({:.3f} relaxed)".format(*x) for x in found),
                flush=True,
            )


if __name__ == "__main__":
    main()
