"""Payments added up for each group of places, such as a county or a legislator's district."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from torchedu.errors import InputError, listed, suggestion
from torchedu.formulas.inputs import Cells, as_texts
from torchedu.reports.tables import Money, TextTable
from torchedu.tables.header import identifier


class Groups(NamedTuple):
    title: str
    names: list[str]
    of_place: np.ndarray  # [K] an index into `names`

    @classmethod
    def by(cls, header: str, columns: Mapping[str, Cells]) -> Self:
        if (name := identifier(header)) not in columns:
            near = suggestion(name, columns) or f" The columns are {listed(list(columns), 40)}."
            raise InputError(f"There is no column '{header}' to group by.{near}")
        cells = as_texts(["(blank)" if cell is None else cell for cell in columns[name]])
        numbering = {cell: at for at, cell in enumerate(dict.fromkeys(cells))}
        return cls(header, list(numbering), np.array([numbering[cell] for cell in cells]))

    def totals(self, amounts: np.ndarray, before: np.ndarray | None) -> dict[str, Any]:
        columns = {"Places": np.ones(len(amounts)), "Amount": amounts}
        columns |= {} if before is None else {"Before": before, "Change": amounts - before}
        return {title: np.bincount(self.of_place, values) for title, values in columns.items()}

    def table(self, totals: Mapping[str, np.ndarray], money: Money) -> TextTable:
        cells = [
            [Money("").exact(x) if title == "Places" else money.exact(x, title == "Change") for x in values]
            for title, values in totals.items()
        ]
        return TextTable([self.title, *totals], list(zip(self.names, *cells, strict=True)), sortable=True)
