import json
import os
import socket
import subprocess
import sys

import pytest

import torchedu
from tests.helpers import ROOT


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}
    command = [*launcher, "-m", "tests.cli.two_ranks", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=300)


def test_a_killed_rank_fails_the_job_and_two_ranks_resume_it_in_step(short, tmp_path):
    assert torchrun(tmp_path, "killed").returncode != 0
    assert (tmp_path / "run" / "checkpoint.safetensors").exists() and not torchedu.Run.open(
        tmp_path / "run"
    ).finished

    finished = torchrun(tmp_path, "spared")
    assert finished.returncode == 0, finished.stderr
    first, second = (json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert first["weights"] == second["weights"] and not set(first["episodes"]) & set(second["episodes"])
    run = torchedu.Run.open(tmp_path / "run")
    assert run.manifest["processes"] == 2 and 0 < len(first["episodes"]) < len(run.read_metrics()) == 20
    alone = torchedu.evaluate(short, "equal", 5, device="cpu").metrics["equal"]["return"]
    assert first["returns"] == second["returns"] == pytest.approx(alone, rel=1e-6)
    assert len(list(tmp_path.glob("sweep/cells/*.json"))) == 3 and finished.stdout.count("Results:") == 1
