"""What each rank does under torchrun in test_distributed.py."""

import json
import os
import signal
import sys
from pathlib import Path

import torchedu
from tests.helpers import SHORT, SHORT_FLAGS, cli
from torchedu.policies.ppo.run import PPORun
from torchedu.support import distributed

folder, fate = Path(sys.argv[1]), sys.argv[2]
step, seen = torchedu.ControlVariate._step, {"episodes": []}
average_gradients = PPORun.average_gradients


def watched_step(self, data, following):
    if data["year"].max() == 0:
        seen["episodes"].append(str(data["income"].tolist()))
        if fate == "killed" and distributed.rank() == 1 and len(seen["episodes"]) == 4:
            os.kill(os.getpid(), signal.SIGKILL)
    return step(self, data, following)


def watched_average(self):
    seen["weights"] = [parameter.tolist() for parameter in self.networks.parameters()]
    average_gradients(self)


torchedu.ControlVariate._step, PPORun.average_gradients = watched_step, watched_average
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
