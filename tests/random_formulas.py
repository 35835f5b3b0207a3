"""Draws formulas at random, each with a plain evaluator that shares no code with the package.

An expression is its text, and a function from the columns and a place's index to its value there.
"""

import math
import operator
import random
import statistics
from decimal import ROUND_HALF_UP, Decimal
from typing import NamedTuple

PARAMETERS = {"first": (0.5, 2.0), "second": (-1.0, 1.0), "k12": (0.0, 3.0)}  # the last reads like a cell
KINDS = ("city", "City", "O'Neil")
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_OVER_PLACES = {
    "sum": lambda values, own: sum(values),
    "mean": lambda values, own: statistics.fmean(values),
    "median": lambda values, own: statistics.median(values),
    "highest": lambda values, own: max(values),
    "lowest": lambda values, own: min(values),
    "rank": lambda values, own: 1 + sum(value > own for value in values),
}


def spreadsheet_round(value, places):
    return float(Decimal(f"{value:.15g}").quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP))


def draw_table(seed, size=9):
    draw = random.Random(seed)
    return {
        "name": [f"Place {at}" for at in range(size)],
        "x": [round(draw.uniform(-5, 5), 3) for _ in range(size)],
        "y": [round(draw.uniform(0.1, 9), 3) for _ in range(size)],
        "some": [float(at % 3) for at in range(size)],
        "kind": [KINDS[at * 7 % 5 % 3] for at in range(size)],
    }


class Drawn(NamedTuple):
    text: str
    steps: dict

    def evaluate(self, table, parameters):
        """Each step's column, and "amount"."""
        size = len(table["name"])
        columns = table | {name: [value] * size for name, value in parameters.items()}
        for name, value in self.steps.items():
            columns[name] = [value(columns, at) for at in range(size)]
        return {name: columns[name] for name in self.steps}


def draw_formula(seed, steps=4, rounds=True):
    """Rounding has a gradient of 1 by definition, so finite differences need a formula without it."""
    writer, lines, values = _Writer(seed, rounds), [], {}
    for step in (f"step_{at}" for at in range(steps)):
        text, value = writer.number(3)
        lines.append(f"{step} = '''clip({text}, -50, 50)'''")
        values[step] = lambda c, i, value=value: min(max(value(c, i), -50), 50)
        writer.names.append(step)
    names = list(values)
    values["amount"] = lambda c, i: 1e5 * sum(abs(c[name][i]) for name in names) + 1000 * c["first"][i]
    ranges = [
        f"{name} = {{ value = {writer.draw.uniform(*ends):.3f}, range = {list(ends)} }}"
        for name, ends in PARAMETERS.items()
    ]
    pays = f'pays = "1e5 * ({" + ".join(f"abs({name})" for name in names)}) + 1000 * first"'
    text = ["format_version = 2", "[parameters]", *ranges, "[steps]", *lines, "[formula]", pays]
    return Drawn("\n".join(text) + "\n", values)


class _Writer:
    def __init__(self, seed, rounds):
        self.draw, self.rounds, self.names = random.Random(seed), rounds, ["x", "y", "some", *PARAMETERS]

    def constant(self):
        value = round(self.draw.uniform(0.1, 3), 4)
        return str(value), lambda c, i: value

    def number(self, depth):
        if depth == 0:
            name = self.draw.choice(self.names)
            return self.constant() if self.draw.random() < 0.15 else (name, lambda c, i: c[name][i])
        (a, f), (b, g), (d, h) = (self.number(self.draw.randrange(depth)) for _ in range(3))
        test, holds = self.test(depth - 1)
        sign, places = self.draw.choice(list(_ARITHMETIC)), self.draw.randint(-1, 3)
        forms = [
            (f"({a} {sign} {b})", lambda c, i: _ARITHMETIC[sign](f(c, i), g(c, i))),
            (f"({a} - {b} * {d})", lambda c, i: f(c, i) - g(c, i) * h(c, i)),
            (f"({a} - ({b} - {d}))", lambda c, i: f(c, i) - (g(c, i) - h(c, i))),
            (f"({a} / y / (1 + abs({b})))", lambda c, i: f(c, i) / c["y"][i] / (1 + abs(g(c, i)))),
            (f"(-y ** clip({a}, -1, 2))", lambda c, i: -(c["y"][i] ** min(max(f(c, i), -1), 2))),
            (f"min({a}, {b}, {d})", lambda c, i: min(f(c, i), g(c, i), h(c, i))),
            (f"max({a}, -{b})", lambda c, i: max(f(c, i), -g(c, i))),
            (f"where({test}, {a}, {b})", lambda c, i: f(c, i) if holds(c, i) else g(c, i)),
            (f"(({test}) * {a})", lambda c, i: bool(holds(c, i)) * f(c, i)),
            (
                f"where(some != 0, {a} / some, {b})",
                lambda c, i: f(c, i) / c["some"][i] if c["some"][i] else g(c, i),
            ),
            *[(f"round({a}, {places})", lambda c, i: spreadsheet_round(f(c, i), places))] * self.rounds,
            *[(f"floor({a} + 0.1234)", lambda c, i: math.floor(f(c, i) + 0.1234))] * self.rounds,
            *[(f"ceil({a} + 0.1234)", lambda c, i: math.ceil(f(c, i) + 0.1234))] * self.rounds,
            (f"log(y + abs({a}))", lambda c, i: math.log(c["y"][i] + abs(f(c, i)))),
            (f"exp(min({a}, 2))", lambda c, i: math.exp(min(f(c, i), 2))),
            (f"normal_cdf({a})", lambda c, i: math.erfc(-f(c, i) / math.sqrt(2)) / 2),
            self.over_places(a, f),
            self.over_places(b, g),
        ]
        return self.draw.choice(forms)

    def over_places(self, text, value):
        name, by = self.draw.choice(list(_OVER_PLACES)), self.draw.choice([None, "kind", "some"])
        if name == "rank":  # of a column, since two computed values may tie in one back end and not another
            text = self.draw.choice(["x", "some"])
            value = lambda c, i: c[text][i]  # noqa: E731

        def result(c, i):
            group = [at for at in range(len(c["name"])) if by is None or c[by][at] == c[by][i]]
            return _OVER_PLACES[name]([value(c, at) for at in group], value(c, i))

        return f"{name}({text}{f', by={by}' if by else ''})", result

    def test(self, depth):
        (a, f), (b, g), (gap, h) = self.number(depth), self.number(0), self.constant()
        sign, kind = self.draw.choice(list(_TESTS)), self.draw.choice(KINDS)
        compared = f"{a} {sign} {b} + {gap}"

        def holds(c, i):
            return _TESTS[sign](f(c, i), g(c, i) + h(c, i))

        return self.draw.choice(
            [
                (compared, holds),
                (f"not {compared}", lambda c, i: not holds(c, i)),
                (f'kind == "{kind}" or {compared}', lambda c, i: c["kind"][i] == kind or holds(c, i)),
                (f'kind != "{kind}" and {compared}', lambda c, i: c["kind"][i] != kind and holds(c, i)),
                ("some and x / some > 1", lambda c, i: c["some"][i] and c["x"][i] / c["some"][i] > 1),
                (f"-{gap} < x <= y", lambda c, i: -h(c, i) < c["x"][i] <= c["y"][i]),
            ]
        )
