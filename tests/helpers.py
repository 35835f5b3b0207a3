import csv
from html.parser import HTMLParser
from pathlib import Path

import openpyxl
import torch

import torchedu
from tests import reference
from torchedu.cli.main import main
from torchedu.scenario.household_types import type_table
from torchedu.support.batching import tensors_in

STARTER = Path(torchedu.__file__).parent / "cli" / "starter"
ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
LAWS = ROOT / "examples" / "laws"
SHORT = {"simulation.horizon": 8, "simulation.burn_in": 2}
SHORT_FLAGS = ["--set", "simulation.horizon=8", "--set", "simulation.burn_in=2"]
UNEVEN = {
    "region.amenity": [0.9, 0.2, 0.5, 0.7, 0.4],
    "region.capacity": [120, 15, 60, 1, 90],
    "region.district": [0, 0, 0, 1, 2],
    "region.quality": [0.3, 0.8, 0.5],
    "government.budget": 25,
}
# Past 333 entrants, the tensor code counts choosers in a table.
TABLED = {"region.capacity": 640, "government.budget": 640}
EXTREMES = {
    "cold": {"households.temperature": 0.02},
    "hot": {"households.temperature": 10},
    "empty": {"population.initial_occupancy": 0.3},
    "full": {"population.initial_occupancy": 1.0},
    "nobody leaves": {"population.departure_rate": 0},
    "most leave": {"population.departure_rate": 0.9},
    "one school": {"region.num_communities": 3, "region.num_schools": 1},
    "capacity one": UNEVEN,
    "cold, full and real": {
        "households.temperature": 0.02,
        "population.initial_occupancy": 1.0,
        "households.types": "us-students",
    },
    "cold and full table": {"households.temperature": 0.02, "population.initial_occupancy": 1.0, **TABLED},
    "growth without prices": {
        "population.inflow_ratio": 3,
        "market.endogenous_prices": False,
        "market.price_floor": 0.5,
    },
}
FIXED = {"uncertainty": {}, "government.max_yearly_cut": None}

TOWNS = {
    "name": ["Ash", "Birch", "Cedar", "Dunlin", "Elm", "Fir", "Gorse", "Hazel"],
    "quality": [71, 64, 39, 80, 55, 68, 33, 75],
    "enrollment": [1400, 900, 3200, 960, 1700, 610, 4000, 1800],
    "spending": [14800, 15200, 14500, 18000, 13900, 15600, 15400, 16100],
    "need": [0.22, 0.31, 0.68, 0.08, 0.45, 0.27, 0.83, 0.15],
    "aid": [3.9e6, 4.1e6, 25e6, 0.5e6, 9.4e6, 2.2e6, 38e6, 2.7e6],
    "levy": [16e6, 9e6, 19e6, 16.5e6, 13e6, 7e6, 20e6, 25.5e6],
    "tax_base": [1.3e9, 6.4e8, 1.1e9, 1.7e9, 9e8, 5e8, 9e8, 2.2e9],
    "income": [88000, 76000, 49000, 125000, 64000, 81000, 41000, 104000],
    "home_value": [290000, 250000, 180000, 430000, 220000, 270000, 160000, 350000],
}


def write_table(path, columns):
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def write_rows(path, rows):
    if path.suffix == ".csv":
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    return path


def write_towns(folder, **columns):
    """The scenario file of TOWNS with other `columns`; None drops one."""
    write_table(folder / "towns.csv", {name: x for name, x in (TOWNS | columns).items() if x is not None})
    (folder / "scenario.toml").write_text(
        '[region]\nschools = "towns.csv"\nquality_scale = [0, 100]\ncurrency = "$"\n'
        "[schools]\nmarginal_cost = 0.3\n[simulation]\nhorizon = 12\nburn_in = 4\n"
        '[households]\ntypes = "us-students"\n[government]\ninequality_aversion = 0.5\n'
    )
    return folder / "scenario.toml"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.shown, self.links = set(), [], [], []
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href") and value[0] != "#"]

    def handle_data(self, data):
        self.texts.append(data)
        self.shown += [data] * (self.lasttag not in ("script", "style", "pre"))


def build(overrides=None, preset="paper", dtype=torch.float32):
    return torchedu.Model.build(torchedu.load_scenario(preset, overrides), dtype=dtype)


def reference_region(scenario, seed):
    return reference.Region(scenario.model_dump(), type_table(scenario).model_dump(), seed)


def equal_shares(model, batch):
    return torch.full(
        (batch, model.num_schools), 1 / model.num_schools, dtype=model.dtype, device=model.device
    )


def same(first, second):
    return all(torch.equal(a, b) for a, b in zip(tensors_in(first), tensors_in(second), strict=True))


def cli(*arguments):
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as ending:
        return ending.code
    return 0


def modelled(region):
    """Less what differs with how its table was written: the columns kept for formulas, and the currency."""
    return region.model_dump(exclude={"table", "currency"})
