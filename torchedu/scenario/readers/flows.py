"""Reads the table of pupils by the community that they live in and the school that they attend."""

import contextlib
import difflib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchedu.errors import InputError, listed
from torchedu.scenario.gaps import with_gaps
from torchedu.scenario.places import Region
from torchedu.scenario.school_choice import disagreement
from torchedu.tables.extraction import possible_tables, read_table
from torchedu.tables.flows import (
    CODE,
    GRADE,
    HOME,
    PUPILS,
    SCHOOL,
    YEAR,
    Layout,
    find_layout,
    located,
    texts_at,
    words_of,
)
from torchedu.tables.names import is_summary
from torchedu.tables.numbers import read_number, read_years
from torchedu.tables.table import Column, Table, give_notes, raise_problems
from torchedu.tables.text import FileOptions

NEEDS_ZONES = (
    "Give a table of zones too, with the columns `name` and `school`: each community, and its own school."
)
_BY_HAND = (
    "region.flow_columns, or --column flows.ROLE=HEADER in init, says which is community, school or pupils."
)
_MOST_HIDDEN = 20  # pupils, in a cell whose small number is not published


def read_flows(
    path: Path, region: Region, files: Mapping[str, Any], given: Mapping[str, str], options: FileOptions
) -> tuple[list[tuple[int, int, float]], list[str]]:
    """`region.flows`, and the notes on the table. `files` has the keys that name the other tables."""
    schools = _keys(region.school_names, files.get("schools"), options.for_table(0))
    homes = _keys(region.community_names, files.get("communities"), options.for_table(1))
    zones = Counter(region.district)  # a zone often goes by its school
    homes += [[key[k] * (zones[k] == 1) for k in region.district] for key in schools]
    readings = possible_tables(path, {}, options.model_copy(update={"sheet": None}))
    layouts = [found for table in readings if (found := find_layout(table, homes, schools, given))]
    if not layouts or not (layout := max(layouts, key=lambda each: each.fit)).counts:
        lacks = "column of pupils" if layouts else "pair of columns with the region's communities and schools"
        advice = _BY_HAND if layouts or "communities" in files else f"{NEEDS_ZONES} {_BY_HAND}"
        raise InputError(
            f"{path} has no {lacks}. Its headers are {listed(readings[0].header.listed(), 12)}. {advice}"
        )
    table = layout.table
    table.positions = {HOME: layout.home, SCHOOL: layout.school} | {
        f"{PUPILS} {at}": at for at in layout.counts
    }
    table.wanted = {name: Column([name], "amount" if " " in name else "text") for name in table.positions}
    raise_problems(table)
    _keep_one_count_of_each(layout, files.get("exclude", ()))
    home = _positions(table, HOME, homes, region.community_names, "communities" in files)
    school = _positions(table, SCHOOL, schools, region.school_names, True)
    pupils = _pupils(layout, region, school)
    raise_problems(table)
    for column, strangers, text in (
        (
            HOME,
            (home < 0) & (school >= 0),
            "live outside the region's communities, in {}. Each school keeps its own, "
            "as if they lived where its other pupils do",
        ),
        (SCHOOL, school < 0, "attend schools that no table has, and are left out: {}"),
    ):
        counts = Counter[str]()
        for name, count in zip(np.array(table.texts(column))[strangers], pupils[strangers], strict=True):
            counts[str(name) or "a blank"] += count
        if counts.total():
            table.note(
                f"{counts.total():,.0f} pupils {text.format(listed([x for x, _ in counts.most_common()]))}."
            )
    flows = _matched_to_enrollment(table, region, home, school, pupils)
    return [(int(m), int(k), float(flows[m, k])) for m, k in np.argwhere(flows > 0)], give_notes(table)


def _keys(names: Sequence[str], path: Any, options: FileOptions) -> list[Sequence[str]]:
    """The places' names, and each column of their own table that holds a code for them."""
    keys = [names]
    with contextlib.suppress(InputError):
        if path is not None:
            table = read_table(Path(path), {}, options)
            columns = [texts_at(table, at) for at in range(len(table.header.titles))]
            own = max(columns, key=lambda texts: len(set(texts) & set(names)))
            row_of = {name: row for row, name in enumerate(own)}
            for at, texts in enumerate(columns):
                if re.search(CODE, words_of(table, at)) and not re.search(
                    "number of|no of", words_of(table, at)
                ):
                    codes = [texts[row_of[name]] if name in row_of else "" for name in names]
                    keys += [codes] * (len(set(codes)) > len(codes) / 2)
    return keys


def _keep_one_count_of_each(layout: Layout, exclude: Sequence[str]) -> None:
    """Drops totals and earlier years. The rows that are left for one pair, as by grade, add up."""
    table, unwanted = layout.table, set(map(str.casefold, exclude))
    others = [at for at in range(len(table.header.titles)) if at not in table.positions.values()]
    for at in (layout.home, layout.school):
        table.keep([not (name.casefold() in unwanted or is_summary(name)) for name in texts_at(table, at)])
    for at in others:
        texts = texts_at(table, at)
        years = read_years(texts) if re.search(YEAR, words_of(table, at)) else []
        if len(found := set(filter(None, years))) > 1 and max(found) > 13:  # lower ones are grades
            table.keep([year == max(found) for year in years])
            table.note(f"it has several years, and the last is read, '{texts[years.index(max(found))]}'.")
        elif not all(totals := [is_summary(x) or x.casefold() in ("all", "all grades") for x in texts]):
            table.keep([not is_total for is_total in totals])
    first: dict[tuple[str, ...], int] = {}
    for index, key in enumerate(
        zip(*(texts_at(table, at) for at in (layout.home, layout.school, *others)), strict=True)
    ):
        if (row := table.rows[first.setdefault(key, index)]) != table.rows[index] and all(key[:2]):
            table.fail(index, SCHOOL, f"row {row} has this pair too, and no column tells the two apart.")


def _positions(
    table: Table, column: str, keys: list[Sequence[str]], names: Sequence[str], has_table: bool
) -> np.ndarray:
    """Each row's place, or -1 for one outside the region. A name that is nearly a place's is a mistake."""
    texts = table.texts(column)
    found = located(texts, keys)
    unknown = [text for text, at in found.items() if at is None]
    if sum(found[text] is None for text in texts) > 0.7 * len(texts):
        advice = _BY_HAND if has_table else NEEDS_ZONES
        raise InputError(
            f"{table.path}: '{table.title(column)}' has {listed(unknown)}, which no other table names. "
            f"{advice}"
        )
    for text in unknown[:200]:
        # Names that differ in a number, such as those of two wards, are two places.
        alike = {x.casefold(): x for x in names if re.sub(r"\D", "", x) == re.sub(r"\D", "", text)}
        for near in difflib.get_close_matches(text.casefold(), alike, 1, 0.85):
            cause = f"no table has the {column} '{text}'. Did you mean '{alike[near]}'? "
            cause += "If not, list it in region.exclude."
            table.fail(texts.index(text), column, cause)
    return np.array([-1 if (at := found[text]) is None else at for text in texts])


def _pupils(layout: Layout, region: Region, school: np.ndarray) -> np.ndarray:
    """Of the column, or the sum of those by grade, that comes nearest to the schools' enrollment."""
    table, enrollment = layout.table, with_gaps(region.enrollment, len(region.quality))
    grades = [at for at in layout.counts if re.search(GRADE, words_of(table, at))]
    problems, notes, tried = table.problems, table.notes, []
    for columns in [[at] for at in layout.counts] + [grades] * (len(grades) > 1):
        table.problems, table.notes = [], []
        counts = np.array(
            [table.numbers(f"{PUPILS} {at}", lambda x: x >= 0, "zero or more").values for at in columns]
        )
        cells = [table.cells(f"{PUPILS} {at}") for at in columns]
        is_hidden = np.isnan(counts) | [[read_number(cell).is_bound for cell in each] for each in cells]
        pupils, hidden = np.where(is_hidden, 0, counts).sum(0), is_hidden.sum(0)
        totals, gaps = (np.bincount(school + 1, x, len(enrollment) + 1)[1:] for x in (pupils, hidden))
        each = np.nan_to_num((enrollment - totals) / gaps.clip(1)).clip(0, _MOST_HIDDEN)
        pupils = pupils + hidden * np.r_[each, 0][school]
        table.notes = [note for note in table.notes if "is a bound" not in note]
        table.note_cells(
            f"{PUPILS} {columns[0]}",
            is_hidden[0],
            "is a gap, which gets a part of any pupils that its school lacks",
        )
        tried.append(
            (np.nansum(np.abs(totals + each * gaps - enrollment)), pupils, table.problems, table.notes)
        )
    _, pupils, own_problems, own_notes = min(tried, key=lambda each: each[0])
    table.problems, table.notes = problems + own_problems, notes + own_notes
    return pupils


def _matched_to_enrollment(
    table: Table, region: Region, home: np.ndarray, school: np.ndarray, pupils: np.ndarray
) -> np.ndarray:
    """[M, K]. A school's enrollment may or may not count its pupils from outside, and its flows follow it."""
    flows = np.zeros((len(region.district) + 1, len(region.quality) + 1))
    np.add.at(flows, (home, school), pupils)
    outside, flows, unnamed = flows[-1, :-1], flows[:-1, :-1], []
    for k, inside in enumerate(flows.sum(0)):
        cause = disagreement(region, k, inside) and disagreement(region, k, inside + outside[k])
        if cause and inside:
            table.fail(int((school == k).argmax()), SCHOOL, cause)
        elif not inside and k in region.district:
            table.problems.append(
                (0, f"{table.path}: {disagreement(region, k, 0) or 'a zone has no pupils.'}")
            )
        elif not inside:
            unnamed.append(region.school_names[k])
        elif disagreement(region, k, inside):
            flows[:, k] *= 1 + outside[k] / inside
    if empty := [region.community_names[m] for m in np.flatnonzero(flows.sum(1) == 0)]:
        table.problems.append(
            (0, f"{table.path}: no pupil lives in {listed(empty)}. Is it spelt otherwise here?")
        )
    raise_problems(table)
    if unnamed:
        table.note(
            f"no pupil of the region is at {listed(unnamed)}. Each keeps its pupils, "
            "and nobody can choose it."
        )
    return flows
