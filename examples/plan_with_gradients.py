"""Optimise an objective of your own by backpropagating through fifty housing equilibria.

python examples/plan_with_gradients.py [ITERATIONS] [--device cuda]
"""

import argparse

import torch

import torchedu

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("iterations", nargs="?", type=int, default=30)
parser.add_argument("--device", default="cpu")
arguments = parser.parse_args()

scenario = torchedu.load_scenario("contested")
model = torchedu.Model.build(scenario, arguments.device)
simulator = torchedu.RelaxedSimulator(model)

# The plan: for each year, how far to tilt each school's funding per pupil.
tilt = torch.zeros(model.horizon, model.num_schools, device=model.device, requires_grad=True)


def policy(observation):
    return (observation["enrollment"].log() + tilt[observation["year"][:, 0].long()]).softmax(-1)


def objective(outcome):
    """Welfare, less a charge on segregation by income. Put your own here."""
    return outcome.welfare - 0.05 * torchedu.year_metrics(model, outcome)["ID"]


@torchedu.captured  # a GPU replays both passes from one CUDA graph, and a CPU only calls it
def value_and_gradient():
    years = enumerate(torchedu.simulate(simulator, policy))
    value = sum(scenario.government.discount**year * objective(outcome) for year, outcome in years).sum()
    return value, torch.autograd.grad(value, tilt)[0]


optimiser = torch.optim.Adam([tilt], lr=0.05, maximize=True)
for iteration in range(arguments.iterations):
    value, tilt.grad = value_and_gradient()
    optimiser.step()
    print(f"iteration {iteration:2}: relaxed objective {value.item():.4f}")

# The relaxed model flatters a plan. Only the sampled one says what it is worth.
evaluation = torchedu.evaluate(scenario, {"plan": policy, "enrollment": "enrollment"}, device=model.device)
for name, figures in evaluation.summary().items():
    print(
        f"{name:>10}:",
        ", ".join(f"{key} {figures[key]['mean']:.4f}" for key in ("gain", "ID", "GA", "churn")),
    )
