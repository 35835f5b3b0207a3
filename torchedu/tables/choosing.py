"""Chooses the column for each role. A header nominates a column, and its values must bear that out."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import islice, product
from pathlib import Path

import numpy as np

from torchedu.errors import InputError, listed
from torchedu.tables import roles
from torchedu.tables.header import as_text, key
from torchedu.tables.names import is_summary, match_codes, match_names
from torchedu.tables.numbers import UNSAVED, Cell, is_missing, read_number, read_years
from torchedu.tables.roles import FORMS, ROLES, Candidate
from torchedu.tables.table import Table

_SAMPLE = 1500  # rows whose values are looked at
_ENOUGH = 2.5  # points, which a doubtful column under a doubtful header does not reach
_CLOSE = 2  # points within which another column is a rival
_CODE = r"\b(urn|irn|cds|aun|fips|(?!\w*aid\b)\w*id|number|no)\b|code$"
_EARLIER = r"\b(prior|previous|last)\b"
_WEIGHTED = r"\b(weighted|wtd|wad[am])\b"  # pupils so counted are more than the real ones
_LEVEL = r"(es|ms|hs|jhs|elem\w*\.?|primary|middle|intermediate|(junior |senior )?high|secondary)( schools?)?"
_OF_TEXT = {
    "year": (r"^(school|academic|fiscal|tax)? ?year$|^time ?(period|frame)$",),
    "name": (
        r"\b(school|agency|district|lea|town) ?name|^sch ?name|area name",
        r"name\b|^(school|district|town|city|academy|county|state)$",
    ),
    "level": (r"^(school |grade )?(level|phase)$|^phase of education$",),
    "latitude": (r"^(school )?(lat|latitude|latcod)$",),
    "longitude": (r"^(school )?(lon|long|lng|longitude|loncod)$",),
}


def candidates_in(table: Table) -> list[Candidate]:
    # 2.000 is two thousand in a file whose other cells show a decimal comma.
    spellings = (read_number(cell).values for record in table.records[:100] for cell in record)
    marks = Counter(next(iter(values)) for values in spellings if len(values) == 1)
    found, mark = [], table.decimal or ("," if marks[","] > marks["."] else ".")
    for at, titles in enumerate(table.header.titles):
        unique = [title for title in titles if table.header.find(title) == [at]]
        cells = [record[at] for record in table.records]
        sample = cells[:: len(cells) // _SAMPLE + 1]
        readings = {cell: read_number(cell) for cell in set(sample) if not is_missing(cell)}
        if UNSAVED in readings and unique:
            table.note(f"the column '{unique[0]}' holds {UNSAVED}.")
        if unique and readings:
            values = {c: r.values.get(mark, max(r.values.values())) for c, r in readings.items() if r.values}
            is_numeric = sum(cell in values for cell in sample) > 0.8 * sum(
                cell in readings for cell in sample
            )
            column = np.array([values.get(cell, np.nan) if is_numeric else np.nan for cell in sample])
            words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|\[.*?\]|[^\w%#]|_", " ", titles[-1]).casefold()
            column *= roles.stated_unit(unique[0])
            signs = any(reading.is_percent for reading in readings.values())
            found.append(Candidate(table, unique[0], titles, " ".join(words.split()), cells, column, signs))
    return found


def is_titled(column: Candidate, title: str) -> bool:
    return column.table.header.find(title) == column.table.header.find(column.title)


def header_points(role: str, column: Candidate) -> float:
    """Zero if the header does not nominate the column."""
    titles = column.titles
    if {key(column.title), key(titles[-1])} & set(map(key, FORMS.get(role, [role]))):
        return 10
    kind = ROLES[role]
    if column.says(f"{kind.unless}|{roles.CHANGE}"):
        return 0
    others = " ".join(titles[:-1])
    headers = column.words, " ".join(re.split(r"[\W_]+", others.casefold()))
    return next(
        (
            points
            for points, pattern in ((6, kind.sure), (3.5, kind.possible))
            if any(re.search(pattern, h) for h in headers if h)
        ),
        0,
    )


def _year_in(column: Candidate) -> int:
    found = re.search(r"(?<!\d)(?:19|20)\d\d(?!\d)|(?<=[fs]y) ?\d\d\b", column.words)
    return int(found[0]) + 2000 * (int(found[0]) < 100) if found else 0


def texts_of(column: Candidate) -> list[str]:
    return [as_text(cell) for cell in column.cells]


def _examples(column: Candidate) -> str:
    return f"'{column.title}' ({', '.join([text for text in texts_of(column) if text][:3])})"


class Chooser:
    def __init__(self, columns: list[Candidate], given: Mapping[str, str]) -> None:
        self.columns, self.given = columns, given
        self.chosen: dict[str, Candidate] = {}
        self.titles: dict[str, str | list[str]] = {}
        self.doubts: dict[str, str] = {}
        self.rivals: dict[str, list[str]] = {}
        self.other_rows: Sequence[int | None] = ()  # for each row, its match in the second table

    def choose_all(self, others: list[Candidate]) -> None:
        """`others` are the columns of a second table of the same places, if there is one."""
        for role in _OF_TEXT:
            self.choose_text(role, role, self.columns)
        if others:
            self.choose_text("community", "name", others)
        self.align(others)
        for role in ROLES:
            self.choose(role)
        for role in (role for role in ROLES if role not in self.chosen):
            self.note_passed_over(role)

    def years(self) -> list[int | None]:
        return read_years(texts_of(self.chosen["year"])) if "year" in self.chosen else []

    def note_passed_over(self, role: str) -> None:
        """A column that is plainly headed is never dropped in silence."""
        plain = [c for c in self.free() if header_points(role, c) >= 6 and not c.says(roles.PART)]
        if plain and not self.given.keys() & set(FORMS.get(role, [role])):
            plain[0].table.note(
                f"the column {_examples(plain[0])} is not taken as {ROLES[role].meaning}, as its values do "
                f"not look like that. If it is, give it as --column {role}=HEADER."
            )

    def cells(self, role: str) -> list[Cell]:
        """Of a chosen column, for each row of the first table."""
        column = self.chosen[role]
        if column.table is self.columns[0].table:
            return column.cells
        return ["" if row is None else column.cells[row] for row in self.other_rows]

    def free(self, among: list[Candidate] | None = None) -> list[Candidate]:
        taken = {(id(column.table), column.title) for column in self.chosen.values()}
        return [
            column
            for column in among or self.columns
            if (id(column.table), column.title) not in taken
            and not any(is_titled(column, t) for t in self.given.values() if t)
        ]

    def take_given(self, role: str, among: list[Candidate]) -> bool:
        for name in FORMS.get(role, [role]):
            for column in (c for c in among if self.given.get(name) and is_titled(c, self.given[name])):
                self.chosen[role], self.titles[name] = column, column.title
                break
        return any(name in self.given for name in FORMS.get(role, [role]))

    def choose_text(self, role: str, kind: str, among: list[Candidate]) -> None:
        if self.take_given(role, among):
            return
        varied = {c.title: len(set(c.cells)) for c in among}
        free = [c for c in self.free(among) if varied[c.title] > 1 or key(c.title) == kind]
        found = [c for c in free if key(c.title) == kind] + [
            c for p in _OF_TEXT[kind] for c in free if c.says(p)
        ]
        if kind == "name":
            # Names are text that seldom repeats, where a county's or a state's does. Codes will do for want
            # of them.
            texts = [c for c in free if not len(c.numbers)]
            texts = [c for c in texts if not _is_code(c)] or texts
            most = max((varied[c.title] for c in texts), default=0)
            least = most / 2 / (len(set(self.years())) or 1)
            found = [
                c for c in found if key(c.title) == kind or (varied[c.title] > least and not c.says(_CODE))
            ]
            found.sort(
                key=lambda c: (key(c.title) != kind and len(c.numbers) > 0, c.says("^(county|state|city)$"))
            )
            found += [c for c in texts if varied[c.title] == most and most > len(c.cells) / 30]
            found += [c for c in free if c.says(_CODE)]
        # A state's elementary and high-school districts are no levels of one district's schools.
        if kind == "level" and not found and not any(header_points("aid", c) for c in among):
            for column in [c for c in free if _holds_levels(c)][:1]:
                found = [column]
                self.doubts[role] = f"'level' is taken from {_examples(column)}, by its values alone."
                self.rivals[role] = []
        if found:
            self.chosen[role], self.titles[role] = found[0], found[0].title

    def align(self, others: list[Candidate]) -> None:
        """Blanks the values of summary rows, and puts the other table's values in the schools' order."""
        if "name" not in self.chosen:
            return
        stride = len(self.chosen["name"].cells) // _SAMPLE + 1
        names = texts_of(self.chosen["name"])
        if others and "community" in self.chosen:
            rows = match_names(names, texts_of(self.chosen["community"]))
            pairs = [
                (ours, theirs, match_codes(texts_of(ours), texts_of(theirs)))
                for ours, theirs in product(
                    filter(_is_code, self.free()), filter(_is_code, self.free(others))
                )
            ]
            ours, theirs, by_code = max(
                pairs, key=lambda pair: -pair[2].count(None), default=(None, None, [None])
            )
            if ours and theirs and by_code.count(None) < len(by_code) / 2:
                self.chosen |= {"code": ours, "other code": theirs}
                self.titles["code"], rows = [ours.title, theirs.title], list(by_code)
            self.other_rows = rows
            their_stride = len(others[0].cells) // _SAMPLE + 1
            at = [-1 if row is None or row % their_stride else row // their_stride for row in rows[::stride]]
            self.columns = self.columns + [c._replace(values=np.r_[c.values, np.nan][at]) for c in others]
        is_place = np.array([bool(name) and not is_summary(name) for name in names[::stride]])
        self.columns = [c._replace(values=np.where(is_place, c.values, np.nan)) for c in self.columns]

    def choose(self, role: str) -> None:
        if self.take_given(role, self.columns):
            return
        ranked = self.ranked(role)
        # Not guessing is better than guessing wrong. One grade's score will do, but not its pupils or money.
        if not ranked or ranked[0][0] < _ENOUGH or (role != "quality" and ranked[0][1].says(roles.PART)):
            return
        (points, best, doubt), pupils = ranked[0], self.chosen.get("enrollment")
        rivals = [
            column
            for other, column, _ in ranked[1:]
            if other > points - _CLOSE or (points < 9 and _values_favour(column, best, ROLES[role]))
        ]
        if role == "enrollment" and points < 9:
            rivals += [
                c for c in self.free() if _may_hold(best, c) and c.title not in [r.title for r in rivals]
            ]
        name = role
        if role in FORMS:
            if role == "need":
                is_each = roles.is_share(best, pupils)
            else:
                is_each = not roles.is_total(best, pupils, self.chosen.get("spending"))[0]
            name = FORMS[role][is_each]
        if not doubt and points < 5:
            doubt = "its header does not say so plainly"
        said = [f"it could also be {listed([c.title for c in rivals])}"] if rivals else []
        said += [doubt] if doubt else []
        if said:
            self.doubts[name] = f"'{name}' is taken from {_examples(best)}, but {', and '.join(said)}."
            self.rivals[name] = [column.title for column in rivals]
        self.chosen[role], self.titles[name] = best, best.title

    def ranked(self, role: str) -> list[tuple[float, Candidate, str]]:
        """The columns that could have `role`, from the likeliest, each with its points and any doubt."""
        kind, entries = ROLES[role], []
        for column in self.free():
            points = header_points(role, column)
            if not points or (role == "quality" and column.table is not self.columns[0].table):
                continue
            doubt = kind.judge(column, self.chosen)
            if points == 10 and len(column.numbers):  # our own header is read whatever it holds
                doubt = "its values are unlike that" if doubt is None else doubt
            if doubt is not None:
                entries.append((points, column, doubt))
        latest, ranked = max((_year_in(column) for _, column, _ in entries), default=0), []
        for points, column, doubt in entries:
            if points < 10:
                is_part = column.says(roles.PART) or any(
                    kind.adds_up and other >= points and _is_part(column, whole) and not whole.says(_WEIGHTED)
                    for other, whole, _ in entries
                )
                is_part = is_part and not (role == "quality" and column.says(r"grade|\bgr? ?\d"))
                is_earlier = 0 < _year_in(column) < latest or (role != "aid" and column.says(_EARLIER))
                is_sparse = len(column.numbers) < len(column.values) / 2
                doubt = (
                    doubt
                    or ("it may cover only a part" if is_part else "")
                    or ("most of it is empty" if is_sparse else "")
                )
                points -= 1.5 * bool(doubt) + 1.5 * is_part + 2.5 * is_earlier
                points -= 2.5 * (role == "enrollment" and column.says(_WEIGHTED))
                points += 0.5 * column.says(r"\b(total|all|overall)\b") - len(column.words) / 1000
                points += role == "need" and roles.is_share(column, self.chosen.get("enrollment"))
            ranked.append((points, column, doubt))
        return sorted(ranked, key=lambda entry: -entry[0])

    def hint(self, role: str) -> str:
        """How to give a role that no column was chosen for, with those whose values would fit."""
        kind, likely = ROLES.get(role), self.free()
        if kind is not None:
            likely = [c for c in likely if not c.says(f"{_CODE}|zip|phone")]
            likely = [c for c in likely if not (c.says(kind.unless) and c.says(roles.PART))]
            likely.sort(key=lambda c: (c.says(kind.unless), -header_points(role, c)))
            likely = list(islice((c for c in likely if kind.judge(c, self.chosen) is not None), 12))
        values = f" By their values, these could be: {'; '.join(map(_examples, likely[:12]))}."
        return f"If one is, give it as --column {role}=HEADER.{values if likely else ''}"

    def refuse_without(self, required: Collection[str], paths: Sequence[Path]) -> None:
        lines = [
            f"No column of {' or '.join(path.name for path in paths)} looks like "
            f"{ROLES[role].meaning if role in ROLES else 'the names of places'}. {self.hint(role)}"
            for role in required
            if role not in self.chosen
        ]
        if lines:
            lines += [f"{doubt} --column {name}=HEADER settles that." for name, doubt in self.doubts.items()]
            lines += self.columns[0].table.notes
            raise InputError(
                "\n  ".join([*lines, f"The headers are {listed([c.title for c in self.columns], 30)}."])
            )

    def distinct_names(self) -> list[str]:
        """Where schools share a name, a column of codes tells them apart."""
        names = texts_of(self.chosen["name"])
        own = [c for c in self.columns if c.table is self.columns[0].table]
        years = self.years() or [None] * len(names)
        places = [index for index, name in enumerate(names) if name and not is_summary(name)]
        if len({(names[i].casefold(), years[i]) for i in places}) == len(places):
            return names
        for column in sorted(
            (c for c in own if c.says(_CODE) or not len(c.numbers)), key=lambda c: not c.says(_CODE)
        ):
            codes = texts_of(column)
            if len({(names[i].casefold(), years[i], codes[i]) for i in places}) == len(places):
                self.titles["name"] = [self.chosen["name"].title, column.title]
                twins = Counter(name for name, _ in set(zip(map(str.casefold, names), codes, strict=True)))
                is_shared = len(set(codes)) <= 2 * max(
                    twins.values()
                )  # few values, as with subgroups of pupils
                if is_shared and sum(count > 1 for count in twins.values()) > len(twins) / 2:
                    column.table.note(
                        f"most names have several rows, which {_examples(column)} tells apart. Each row is "
                        "taken as a place. If they are groups of one place's pupils, keep one row for each."
                    )
                return [
                    f"{n} ({c})" if n and twins[n.casefold()] > 1 else n
                    for n, c in zip(names, codes, strict=True)
                ]
        return names


def _holds_levels(column: Candidate) -> bool:
    texts = [text for text in texts_of(column) if text]
    levels = [text for text in texts if re.fullmatch(_LEVEL, text.casefold())]
    return len(set(levels)) > 1 and len(levels) >= 0.9 * len(texts)


def _is_code(column: Candidate) -> bool:
    texts = [text for text in texts_of(column)[:200] if text]
    is_named = column.says(_CODE) or not any(header_points(role, column) for role in ROLES)
    return (
        is_named
        and len(set(texts)) > len(texts) / 30
        and all(re.fullmatch(r"[\w-]*\d[\w-]*", t) for t in texts[:5])
    )


def _is_part(column: Candidate, whole: Candidate) -> bool:
    """A part is never more than its whole, and is not so much less as an amount for each pupil would be."""
    shares = roles.ratios(column, whole)
    return bool((shares <= 1).mean() > 0.95 and 0.02 < np.median(shares) < 0.9)


def _values_favour(column: Candidate, best: Candidate, role: roles.Role) -> bool:
    """Whether a column with a weaker header may be the whole of `best`, or its figure for a later year."""
    is_twin = (
        abs(np.median(roles.ratios(column, best)) - 1) < 0.2
        and roles.correlation(column.values, best.values) > 0.8
    )
    is_earlier = column.says(_EARLIER) or 0 < _year_in(column) < _year_in(best)
    return (is_twin and not is_earlier) or (role.adds_up and _is_part(best, column))


def _may_hold(pupils: Candidate, column: Candidate) -> bool:
    """Whether an unexplained column of counts is larger in every row, and may be the real total."""
    is_explained = column.says(rf"pop|resid|house|capacity|{_CODE}") or any(
        header_points(role, column) for role in ROLES if role != "enrollment"
    )
    return (
        not is_explained
        and _is_part(pupils, column)
        and roles.correlation(pupils.values, column.values) > 0.8
    )
