"""Train PPO with TorchRL, then compare it with the simple rules. Copy this file and change it.

python examples/train_torchrl.py                          # the paper's region
python examples/train_torchrl.py --task regions-v1
python examples/train_torchrl.py --scenario calibrated.toml --budget +300M
python examples/train_torchrl.py --device cuda --num-envs 4096
torchrun --nproc-per-node 2 examples/train_torchrl.py     # data-parallel
"""

import argparse
import itertools
import math
import os
from pathlib import Path

import torch
from tensordict import TensorDict
from tensordict.nn import TensorDictModule, TensorDictSequential
from torch import nn
from torchrl.modules import ProbabilisticActor
from torchrl.objectives import ClipPPOLoss

import torchedu


class Tilts(nn.Module):
    """A Gaussian for the log of each school's money over the baseline's, whose log is the last feature.

    All schools share the network, which reads a school's own features and their mean over schools.
    """

    def __init__(self, ppo: torchedu.PPORun) -> None:
        super().__init__()
        width = ppo.settings.width
        self.bound, self.noise = ppo.features.bound, ppo.noise  # `ppo` narrows the noise as it goes
        self.embed = nn.Linear(ppo.features.width, width)
        self.own, self.others = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.head = nn.Linear(width, 1)
        nn.init.zeros_(self.head.weight)  # so that it starts as the baseline
        nn.init.zeros_(self.head.bias)

    def forward(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        hidden = nn.functional.silu(self.embed(features[..., :-1]))
        hidden = nn.functional.silu(self.own(hidden) + self.others(hidden.mean(-2, keepdim=True)))
        tilts = self.head(hidden)[..., 0]
        if self.bound < math.inf:  # in a real region, a rich district's would fall without end
            tilts = self.bound * ((tilts - tilts.mean(-1, keepdim=True)) / self.bound).tanh()
        # The mean spends the budget exactly, so its gradient charges a school for what it takes from others.
        mean = tilts - (features[..., -1] + tilts).logsumexp(-1, keepdim=True)
        return mean, self.noise.expand_as(mean).clone()


@torch.no_grad()
def advantages(episodes: TensorDict, settings: torchedu.PPOSettings) -> torch.Tensor:
    """How much better each year went than in the other rows of its group, [B, T, rewards, 1].

    A group plays one episode, so it shares the region and the luck. That leaves nothing for a critic to do.
    """
    groups = episodes.unflatten(0, (len(episodes) // settings.group_size, settings.group_size))
    gain = groups["next", "school_reward" if settings.school_rewards else "reward"]
    gain = gain - gain.mean(1, keepdim=True)
    if settings.school_rewards:
        # Money helps every school, so each is charged what its extra share gains in the average school.
        shares = (groups["features"][..., -1] + groups["loc"]).exp()
        extra = groups["action"] - groups["action"].mean(1, keepdim=True)
        gained, spent = (torch.stack([gain, extra]) * extra / shares.clamp_min(1e-12)).sum(
            (2, 4), keepdim=True
        )
        gain = gain - extra * gained / spent.clamp_min(1e-30)
    for year in reversed(range(gain.shape[2] - 1)):
        gain[:, :, year] += settings.gae_lambda * settings.discount * gain[:, :, year + 1]
    if settings.school_rewards:  # a tilt moves a school's money less, the more of the budget it has
        gain = gain / (1 - shares).clamp_min(0.1)
    return ((gain - gain.mean()) / gain.std().clamp_min(1e-12)).flatten(0, 1)[..., None]


def learn(ppo: torchedu.PPORun, make_network=Tilts) -> None:
    """The loop. `ppo` keeps the checkpoints and the log, and validates and saves the policy."""
    model, settings = ppo.model, ppo.settings
    if settings.group_size < 2:
        raise torchedu.InputError(
            "This loop compares the rows of a group, so it needs groups of two or more."
        )

    # One step is a year in many regions at once, and an action is each school's share of the budget.
    env = ppo.make_env()

    torch.manual_seed(ppo.weights_seed)
    # Each school has its own probability, so each has its own clipped ratio.
    actor = ProbabilisticActor(
        TensorDictModule(make_network(ppo), ["features"], ["loc", "scale"]),
        in_keys=["loc", "scale"],
        out_keys=["choice"],
        distribution_class=torch.distributions.Normal,
        distribution_kwargs={"validate_args": False},  # each check would wait for the device
        return_log_prob=True,
    )
    spend = TensorDictModule(ppo.features.shares, ["features", "choice"], ["action"])
    policy = TensorDictSequential(ppo.describe, actor, spend).to(model.device)
    collector = ppo.collector(env, policy)  # each batch is one whole episode in every region
    loss = ClipPPOLoss(
        actor, None, clip_epsilon=settings.clip, entropy_bonus=False, critic_coeff=None, functional=False
    ).to(model.device)
    loss.set_keys(action="choice", sample_log_prob="choice_log_prob")
    options = {"eps": 1e-5, "fused": True, "capturable": model.device.type == "cuda"}
    optimiser = torch.optim.Adam(policy.parameters(), settings.learning_rate, **options)

    @torchedu.captured  # a GPU replays it from a CUDA graph, and a CPU only calls it
    def epoch(years: TensorDict, order: torch.Tensor) -> TensorDict:
        for rows in order.tensor_split(ppo.minibatches):
            losses = loss(years[rows])
            optimiser.zero_grad()
            losses["loss_objective"].backward()
            ppo.average_gradients()
            torch.nn.utils.clip_grad_norm_(policy.parameters(), 0.5)
            optimiser.step()
        return losses

    for log, episodes in zip(ppo.iterations(optimiser, policy), collector, strict=False):
        batch = episodes.select("features", "choice", "choice_log_prob")
        years = batch.set("advantage", advantages(episodes, settings)).reshape(-1)
        for _ in range(settings.epochs):
            losses = epoch(years, torch.randperm(len(years), device=model.device))
        log.update(reward=episodes["next", "reward"], kl=losses["kl_approx"])
    collector.shutdown()


def report(done: float, record: dict[str, float]) -> None:
    if "validation_score" in record:
        print(f"{done:4.0%} done: score {record['validation_score']:.3f} on the validation split", flush=True)
    elif "validation_gain" in record:
        print(f"{done:4.0%} done: gain {record['validation_gain']:+.4f} on validation episodes", flush=True)


def compare(scenario: torchedu.Scenario, run: torchedu.Run, device: str) -> None:
    """Every policy meets the same populations, none of which PPO has seen, so gains are paired."""
    rules = ["today"] if scenario.anchored else ["equal", "enrollment", "compensatory", "lookahead"]
    policies, episodes = {name: name for name in rules} | {"ppo": run}, 8 if scenario.anchored else 100
    evaluation = torchedu.evaluate(scenario, policies, episodes, device=device, keep_series=True)
    if torchedu.is_leader():
        print(f"\n{'policy':<14}{'gain':>9}{'s.e.':>8}{'Gini':>8}{'churn':>8}")
        for name, figures in evaluation.summary().items():
            gain, gini, churn = figures["gain"], figures["GA"]["mean"], figures["churn"]["mean"]
            print(f"{name:<14}{gain['mean']:>+9.4f}{gain['stderr']:>8.4f}{gini:>8.4f}{churn:>8.1%}")
        torchedu.write_report(evaluation, run.folder / "report.html")
        print(f"Report: {run.folder / 'report.html'}")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    problem = parser.add_mutually_exclusive_group()
    problem.add_argument("--task", choices=torchedu.task_names())
    problem.add_argument("--scenario", default="paper")
    parser.add_argument("--set", action="append", default=[], metavar="K=V", help="change a scenario key")
    parser.add_argument("--budget", help="a total such as 2.5B, or a change from today's such as +300M")
    parser.add_argument("--out", type=Path, help="default: the first unused of runs/ppo-1, runs/ppo-2, ...")
    parser.add_argument("--steps", type=int, help="default: 400000 on the paper's region")
    parser.add_argument("--num-envs", type=int, help="default: 64 on the paper's region, or 2048 on CUDA")
    parser.add_argument("--group-size", type=int, help="regions that play each episode (default: 4)")
    parser.add_argument("--memory", action=argparse.BooleanOptionalAction, help="default: on a task")
    parser.add_argument("--engine", choices=["auto", "tensor", "fused", "triton", "compiled"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--resume", action="store_true", help="continue the interrupted run in --out")
    arguments = parser.parse_args()
    if arguments.resume and not arguments.out:
        parser.error("--resume needs --out")
    if arguments.task and (arguments.set or arguments.budget):
        parser.error("a task is a fixed problem, so --task goes without --set and --budget")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    device = arguments.device
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)  # more gain little on tensors this small, and lose on a busy machine

    # The first turns bad input into one line. Under torchrun the second joins the other processes.
    with torchedu.as_a_command(), torchedu.process_group(device):
        scenario = torchedu.load_scenario(arguments.scenario, torchedu.parse_overrides(arguments.set))
        problem = arguments.task or torchedu.with_budget(scenario, arguments.budget)
        names = "steps", "num_envs", "group_size", "memory", "seed"
        settings = torchedu.PPOSettings(**{name: getattr(arguments, name) for name in names})
        out = arguments.out or next(
            path for n in itertools.count(1) if not (path := Path(f"runs/ppo-{n}")).exists()
        )
        options = {"device": device, "engine": arguments.engine, "resume": arguments.resume}
        with torchedu.PPORun(problem, out, settings, on_progress=report, **options) as ppo:
            learn(ppo)

        if torchedu.is_leader():
            print(f"\nPolicy: {ppo.run.folder}\nLearning curve: {torchedu.write_learning_curve(ppo.run)}")
        if not arguments.task:
            compare(problem, ppo.run, device)
        elif torchedu.is_leader():
            print(f"Score: {torchedu.score(arguments.task, ppo.run, device=device).normalised:.2f}")


if __name__ == "__main__":
    main()
