"""Back-tests the trend that `calibrate` proposes, on a CSV file with the columns place, year and enrollment.

    python -m benchmarks.enrollment_trend FILE --from 2012 --to 2017

The error is the RMS over pupils of the log of forecast over true enrollment. No year after --from is seen.
"""

import argparse

import numpy as np
import pandas as pd

from torchedu.reports.tables import TextTable
from torchedu.scenario import trends
from torchedu.scenario.places import Region

if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    options.add_argument("file")
    options.add_argument("--from", dest="start", type=int, required=True)
    options.add_argument("--to", dest="end", type=int, required=True)
    arguments = options.parse_args()
    table = pd.read_csv(arguments.file, header=0, names=["place", "year", "enrollment"])
    panel = table.pivot(index="year", columns="place", values="enrollment").dropna(axis=1)
    seen, years = panel.loc[: arguments.start], arguments.end - arguments.start
    rates = trends.recent_rates(seen.index.to_numpy(), seen.to_numpy(float))
    if rates is None:
        raise SystemExit("A trend needs at least three years up to --from.")
    (regional, own), today = rates, seen.iloc[-1].to_numpy(float)
    mixed = trends.proposed_trend(regional, own)
    fading = Region.model_construct(
        quality=today,
        enrollment=tuple(today),
        enrollment_trend=tuple(mixed),
        trend_half_life=trends.HALF_LIFE,
    )
    factors = {
        "No change": 1,
        "Each place's own trend": (1 + own) ** years,
        "The region's trend": (1 + regional) ** years,
        "That, and a third of a place's own difference": (1 + mixed) ** years,
        "The same, fading, as calibrate proposes": trends.trend_factors(fading, years)[-1],
    }
    errors = {name: np.log(today * factor / panel.loc[arguments.end]) for name, factor in factors.items()}
    rows = [[name, f"{np.sqrt(np.average(error**2, weights=today)):.1%}"] for name, error in errors.items()]
    print(TextTable([f"Forecast for {len(today)} places", "Error"], rows).markdown())
