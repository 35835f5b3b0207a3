"""How much sorting matters in a real region: the two plans of `displacement-v1`, on an anchored scenario.

    python -m benchmarks.blind_plan calibrated.toml [+300M]

The objective is the mean score of the poorest quarter's schools, at the scenario's central values. Each plan
tilts every place's money in every year within the task's box, and is scored on the relaxed simulator.
"""

import sys

import torch

import torchedu
from torchedu.policies.baseline import Baseline
from torchedu.simulation.actions import box_to_shares

ITERATIONS = 40


def value(model, policy):
    return torchedu.discounted_return(torchedu.RelaxedSimulator(model, second_order=False), policy).sum()


def plan(model):
    tilts = torch.zeros(model.horizon, model.num_schools, requires_grad=True)
    optimiser = torch.optim.Adam([tilts], betas=(0.8, 0.95), eps=1e-14, maximize=True)

    def policy(seen):
        return box_to_shares(tilts[seen["year"][:, 0].long()], seen["enrollment"], model.parameters)

    for done in range(ITERATIONS):
        optimiser.param_groups[0]["lr"] = 0.15 * (1 - done / ITERATIONS)
        optimiser.zero_grad()
        value(model, policy).backward()
        optimiser.step()
        tilts.data.clamp_(-1, 1)
    tilts.requires_grad_(False)
    return policy


if __name__ == "__main__":
    keys = {"government.poorest_share": 0.25, "government.inequality_aversion": 0, "uncertainty": {}}
    scenario = torchedu.with_budget(torchedu.load_scenario(sys.argv[1], keys), [*sys.argv[2:], None][0])
    real = torchedu.Model.build(scenario, dtype=torch.float64)
    blind, informed = plan(real.held_in_place()), plan(real)
    promised = value(real.held_in_place(), blind) - value(*Baseline.of(real.held_in_place()))
    got, best = (value(real, policy) - value(*Baseline.of(real)) for policy in (blind, informed))
    print(f"The blind plan promises {promised:.4f} and gets {got:.4f}. The informed one gets {best:.4f}.")
