"""One policy, made on redrawn regions under uncertainty, against plans made for eight that it never saw.

python -m benchmarks.unseen_regions [--jobs 2] [--out runs/benchmarks]
"""

from pathlib import Path

import torchedu
from benchmarks.common import kept_results, parser
from torchedu.reports.tables import TextTable

SCHOOLS = (3, 4, 4, 5, 6, 6, 7, 8)
UNCERTAINTY = {
    "households.quality_preference": [6, 10],
    "households.moving_cost": [0.15, 0.35],
    "schools.peer_weight": [0.4, 0.6],
}


def sized(schools: int, **keys: object) -> torchedu.Scenario:
    size = {
        "region.num_communities": 3 * schools,
        "region.num_schools": schools,
        "government.budget": 25 * schools,
    }
    return torchedu.load_scenario("contested", size | keys)


def unseen(index: int) -> torchedu.Scenario:
    return sized(SCHOOLS[index], **{"region.seed": 500 + index})


def plan(folder: Path, kind: str, index: int) -> str:
    if kind == "one-policy":
        scenario, iterations = sized(5, **{"region.redraw": True, "uncertainty": UNCERTAINTY}), 240
    else:
        scenario, iterations = unseen(index), None
    return str(
        torchedu.plan(scenario, folder, torchedu.PlanSettings(iterations=iterations), overwrite=True).folder
    )


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    tasks = [("one-policy", 0), *(("own-plan", index) for index in range(len(SCHOOLS)))]
    shared, *own = kept_results(plan, tasks, arguments.out, arguments.jobs).values()
    gains = [
        [
            figures["gain"]["mean"]
            for figures in torchedu.evaluate(unseen(index), [folder, shared]).summary().values()
        ]
        for index, folder in enumerate(own)
    ]
    gains.append([sum(column) for column in zip(*gains, strict=True)])
    rows = [
        [str(size), f"{a:+.4f}", f"{b:+.4f}", f"{b / a:.0%}"]
        for size, (a, b) in zip([*SCHOOLS, "All"], gains, strict=True)
    ]
    print(TextTable(["Schools", "Its own plan", "The one policy", "Share"], rows).markdown())
