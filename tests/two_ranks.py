"""What each rank does under torchrun in test_distributed.py."""

import json
import os
import signal
import sys
from pathlib import Path

import torchedu
from tests.helpers import SHORT, SHORT_FLAGS, cli
from torchedu import distributed
from torchedu.policies.ppo import PPO

folder, fate = Path(sys.argv[1]), sys.argv[2]
update, seen = PPO.update, {"episodes": []}


def watched_update(self, episodes):
    if fate == "killed" and distributed.rank() == 1 and self.iteration == 3:
        os.kill(os.getpid(), signal.SIGKILL)
    record = update(self, episodes)
    seen["episodes"].append(str(episodes["income"][:, 0].tolist()))
    seen["weights"] = [parameter.tolist() for parameter in self.trained.parameters()]
    return record


PPO.update = watched_update
with torchedu.process_group("cpu"):
    scenario = torchedu.load_scenario("paper", SHORT)
    torchedu.train(
        scenario, folder / "run", torchedu.PPOSettings(steps=640, epochs=1), device="cpu", resume=True
    )
    seen["returns"] = (
        torchedu.evaluate(scenario, "equal", 5, device="cpu").metrics["equal"]["return"].tolist()
    )
    (folder / f"rank{distributed.rank()}.json").write_text(json.dumps(seen))
    sweep = [
        "sweep",
        "--vary",
        "government.budget=50,100,200",
        "--episodes",
        2,
        "--device",
        "cpu",
        *SHORT_FLAGS,
    ]
    sys.exit(cli(*sweep, "--out", folder / "sweep"))
