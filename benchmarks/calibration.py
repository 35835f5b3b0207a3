"""How well calibration recovers the amenities of drawn regions from their sampled prices and enrollment.

python -m benchmarks.calibration
"""

import numpy as np

import torchedu
from benchmarks.common import in_fresh_processes

REGIONS, COMMUNITIES = 8, 12


def recover(seed: int) -> str:
    truth = torchedu.load_scenario("paper", {"region.num_communities": COMMUNITIES, "region.seed": seed})
    series = torchedu.evaluate(truth, "enrollment", seed=123, keep_series=True).series["enrollment"]
    prices, enrollment = (series[name][:, 10:20].mean((0, 1)) for name in ("prices", "enrollment"))
    observed = {
        "region.price": prices,
        "region.enrollment": enrollment,
        "region.amenity": [0.5] * COMMUNITIES,
    }
    result = torchedu.calibrate(torchedu.load_scenario(truth, observed))
    correlation = np.corrcoef(result.scenario.region.amenity, truth.region.amenity)[0, 1]
    return f"region {seed}: correlation {correlation:.4f}, price error {result.fits['price'].error:.1%}"


if __name__ == "__main__":
    print(*in_fresh_processes(recover, [(seed,) for seed in range(REGIONS)], jobs=2), sep="\n")
