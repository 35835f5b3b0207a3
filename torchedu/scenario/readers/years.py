"""A table with several years, as one row for each place and year."""

from typing import NamedTuple, Self

import numpy as np

from torchedu.errors import InputError, listed
from torchedu.scenario.readers import columns as read
from torchedu.tables.names import require_unique
from torchedu.tables.table import Table


class Panel(NamedTuple):
    places: list[str]
    years: list[int]  # empty for a table of one year
    rows: np.ndarray  # [years, places] the index of each record, or -1 where there is none

    @classmethod
    def of(cls, table: Table, names: list[str]) -> Self:
        first: dict[str, str] = {}
        for name in names:
            first.setdefault(name.casefold(), name)
        years = read.years(table) if "year" in table and len(first) < len(names) else None
        require_unique(table, names, years)
        if not years:
            return cls(names, [], np.arange(len(names))[None])
        place = {name: i for i, name in enumerate(first)}
        all_years, row = np.unique(years, return_inverse=True)
        if len(all_years) * len(first) > 10 * len(names):
            raise InputError(
                f"{table.path}: few schools share a year. Is '{table.title('year')}' the school year?"
            )
        rows = np.full((len(all_years), len(first)), -1)
        rows[row, [place[name.casefold()] for name in names]] = np.arange(len(names))
        return cls(list(first.values()), all_years.tolist(), rows)

    def absent_in(self, at: int) -> list[str]:
        """The places that have no row in `years[at]`."""
        return [name for name, row in zip(self.places, self.rows[at], strict=True) if row < 0]

    def note_closed(self, table: Table) -> None:
        if closed := self.absent_in(-1):
            table.note(
                f"there is no row in {self.years[-1]} for {listed(closed)}, so each stays with the pupils "
                "and money of its last year. If one has closed and its pupils are counted elsewhere, list "
                "it in region.exclude."
            )

    @property
    def latest(self) -> np.ndarray:
        """[places] the record of each one's last year."""
        last = len(self.rows) - 1 - (self.rows[::-1] >= 0).argmax(0)
        return self.rows[last, np.arange(len(self.places))]

    def by_year(self, column: np.ndarray) -> np.ndarray:
        return np.r_[column, np.nan][self.rows]

    def today(self, column: np.ndarray) -> np.ndarray:
        """Each place's last row. A column that the last year leaves empty comes from the last that has it."""
        options = (column[self.latest], *self.by_year(column)[::-1])
        return next((values for values in options if not np.isnan(values).all()), options[0])
