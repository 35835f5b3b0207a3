"""What school choice costs a gradient and an env step, how that grows, and what choice does to sorting.

python -m benchmarks.choice
"""

import time

import torch

import torchedu
from benchmarks.common import machine, parser, play

OPEN = {"choice.transfer_cost": 0.5}
REGIMES = {"No choice": {}, "Open, 5 seats": OPEN | {"choice.seats": 5}, "Open, no limit": OPEN}
TIMED = REGIMES | {
    "Open, 2 seats": OPEN | {"choice.seats": 2},
    "Tuition and 2 seats": OPEN | {"choice.seats": 2, "choice.tuition": [0, 0, 0, 0.1]},
}


def scenario(keys: dict) -> torchedu.Scenario:
    return torchedu.load_scenario("contested", {"simulation.horizon": 30, **keys})


def gradient(keys: dict, repeats: int) -> tuple[float, float]:
    """The least seconds, and the megabytes that the backward pass keeps."""
    model = torchedu.Model.build(scenario(keys))
    simulator, seconds, kept = torchedu.RelaxedSimulator(model, second_order=False), [], {}
    tilts = torch.zeros(model.horizon, model.num_schools, requires_grad=True)

    def value() -> torch.Tensor:
        def rule(seen: dict) -> torch.Tensor:
            return ((seen["enrollment"] + 1e-3).log() + tilts[seen["year"][:, 0].long()]).softmax(1)

        return torchedu.discounted_return(simulator, rule).sum()

    def keep(tensor: torch.Tensor) -> torch.Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        value().backward()
    for _ in range(repeats):
        started = time.process_time()
        value().backward()
        seconds.append(time.process_time() - started)
    return min(seconds), sum(kept.values()) / 1e6


def step_seconds(keys: dict) -> float:
    """Of an env step at 64 envs, with its share of the reset."""
    env = torchedu.EducationEnv(scenario(keys), 64, seed=1)
    return min(play(env, 10) for _ in range(3))


def city(zones: int, schools: int) -> dict:
    """Charters make up the schools, and about half of all schools fill their seats."""
    draws = torch.rand(zones + schools, generator=torch.Generator().manual_seed(0))
    return {
        "region.amenity": draws[:zones],
        "region.quality": 0.4 + 0.2 * draws[zones:],
        "region.district": list(range(zones)),
        "region.capacity": 6000,
        "government.budget": 500.0 * zones,
        "choice.transfer_cost": 1.0,
        "choice.seats": 200 * zones // schools,
    }


def sorting(keys: dict, regions: int = 12) -> list[float]:
    """Means over made-up regions: capitalisation, dissimilarity, and stayers' peers less their zone's."""
    found = []
    for seed in range(regions):
        region = scenario({"region.seed": seed, "households.types": "us-students", **keys})
        slope, model = torchedu.what_if(region, "funding", 0).derivative, torchedu.Model.build(region)
        inside = model.district == 0
        price, quality = (
            x[inside].mean() - x[~inside].mean() for x in (slope.prices, slope.quality[model.district])
        )
        *_, last = torchedu.simulate(
            torchedu.RelaxedSimulator(model), torchedu.load_policy("enrollment", model)
        )
        families = last.sorting.census[0, 1:, :, : model.num_incomes].sum(0)
        is_poorer = families.sum(0).cumsum(0) <= families.sum() / 2
        poorer, richer = (
            families[:, half].sum(1) / families[:, half].sum() for half in (is_poorer, ~is_poorer)
        )
        stayers = families.sum(1)
        if last.attendance is not None:
            stayers = (last.attendance.flows[0].sum(0) * model.catchment.T).sum(1)
        number, _, ability, _ = (model.catchment @ last.sorting.totals[0, 1:].sum(0)).T
        peers = stayers @ (last.schools.peers[0] - ability / number)[model.district] / stayers.sum()
        found.append([price / quality, (poorer - richer).abs().sum() / 2, peers])
    return torch.tensor(found).mean(0).tolist()


def main() -> None:
    parser(__doc__, False).parse_args()
    print(f"{machine()}\n")
    rounds = [{name: gradient(keys, 3)[0] for name, keys in TIMED.items()} for _ in range(4)]
    times = {name: min(each[name] for each in rounds) for name in TIMED}
    for name, seconds in times.items():
        print(
            f"{name}: a gradient takes {seconds:.3f} s, {seconds / times['No choice']:.2f} times no choice."
        )
    stepped = {
        "No choice": {},
        "Open": OPEN,
        "Tuition at one school": OPEN | {"choice.tuition": [0, 0, 0, 0.3]},
    }
    steps = [{name: step_seconds(keys) for name, keys in stepped.items()} for _ in range(3)]
    for name in stepped:
        least, plain = (min(each[key] for each in steps) for key in (name, "No choice"))
        print(f"{name}: an env step takes {1000 * least:.1f} ms, {least / plain:.1f} times no choice.")
    for zones, schools in ((44, 168), (139, 532)):
        seconds, megabytes = gradient(city(zones, schools), 2)
        print(f"{zones} zones and {schools} schools: {seconds:.2f} s and {megabytes:,.0f} MB.")
    for name, keys in REGIMES.items():
        print(
            "{}: capitalisation {:.1f}, dissimilarity {:.3f}, stayers' peers {:+z.3f}.".format(
                name, *sorting(keys)
            )
        )


if __name__ == "__main__":
    main()
