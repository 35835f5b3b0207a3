"""Reads household records from a survey file."""

import logging
import re
from pathlib import Path

import numpy as np

from torchedu.errors import InputError
from torchedu.scenario.household_types import joint_shares, preset
from torchedu.scenario.readers.binning import bin_records
from torchedu.scenario.schema import TypeTable
from torchedu.support.fields import ConfigSection
from torchedu.tables.extraction import read_table
from torchedu.tables.header import key
from torchedu.tables.table import Column, give_notes, raise_problems
from torchedu.tables.text import FileOptions

logger = logging.getLogger(__name__)

_WEIGHT = re.compile(
    r"p?wgtp|(hh|per|fin|final|asec|samp|h|p)?(wt|wgt|wght|weight)h?|wtfinl|.*weights?|gross\d?|w"
)


class RecordColumns(ConfigSection):
    """`households.columns`: the file's header for each trait."""

    income: str = "income"
    education: str = "education"
    ability: str = "ability"
    weight: str = "weight"


def read_records(path: Path, columns: RecordColumns, options: FileOptions) -> TypeTable:
    """Bin the records into types. Surveys have gaps, so an incomplete row is dropped and reported."""
    required = {"income", "education"} | columns.model_fields_set
    wanted = {
        name: Column([title], "amount" if name == "income" else "number", name in required)
        for name, title in columns
    }
    table = read_table(path, wanted, options)
    if not required <= table.positions.keys():
        raise_problems(table)
    income, education = (table.numbers(name).values for name in ("income", "education"))
    ability = table.numbers("ability").values if "ability" in table else np.zeros(len(income))
    weight = np.ones(len(income))
    if "weight" in table:
        weight = table.numbers("weight", lambda x: x >= 0, "zero or more").values
    raise_problems(table)
    for title in table.unused() if "weight" not in table else ():
        if _WEIGHT.fullmatch(key(title)):
            table.note(
                f"'{title}' looks like a survey weight and is not used. If it "
                "is one, set households.columns.weight."
            )

    faults = {
        "with a missing value": np.isnan([income, education, ability, weight]).any(0),
        "with an income of zero or less": income <= 0,
        "with a weight of zero": weight == 0,
    }
    used, reasons = np.ones(len(income), dtype=bool), []
    for reason, faulty in faults.items():
        if (dropped := faulty & used).any():
            reasons.append(f"{dropped.sum():,} {reason} (first in row {table.rows[dropped.argmax()]})")
        used &= ~faulty
    weighting = f"weighted by '{table.title('weight')}'" if "weight" in table else "unweighted"
    summary = f"used {used.sum():,} rows, dropped {', '.join(reasons) or 'none'}; {weighting}."
    if not used.any():
        raise InputError(f"{path.name}: {summary}")
    if reasons:
        table.note(summary)
    else:
        logger.info("%s: %s", path.name, summary)
    types = bin_records(income[used], education[used], ability[used], weight[used])
    logger.info("%s: mean income %s.", path.name, f"{np.average(income[used], weights=weight[used]):,.6g}")
    if "ability" not in table:
        table.note_near_misses(["ability"], "households")
        table.note(
            "there is no ability column, so each rank of income has the abilities that it has in "
            "'us-students'."
        )
        types = _with_borrowed_abilities(types)
    give_notes(table)
    return types


def _with_borrowed_abilities(types: TypeTable) -> TypeTable:
    source, own = preset("us-students"), joint_shares(types)[:, :, 0]
    # How much of each ability lies below each rank of income, read off at this table's own ranks.
    below = np.vstack([np.zeros(len(source.ability)), joint_shares(source).sum(1).cumsum(0)])
    ranks = np.r_[0, own.sum(1).cumsum()]
    mix = np.diff([np.interp(ranks, below.sum(1), column) for column in below.T]).T + 1e-300
    weights = own[:, :, None] * (mix / mix.sum(1, keepdims=True))[:, None]
    return types.model_copy(update={"ability": source.ability, "weights": tuple(weights.ravel().tolist())})
