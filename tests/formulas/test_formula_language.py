import random
import re

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.random_formulas import draw_formula, draw_table
from torchedu import Formula, InputError
from torchedu.errors import DataWarning, FundingRuleError
from torchedu.formulas.evaluator import evaluate
from torchedu.formulas.inputs import bind
from torchedu.formulas.parsed import PAYS
from torchedu.formulas.payroll import Payroll
from torchedu.formulas.syntax import parse
from torchedu.formulas.tensors import TensorFormula

PLACES = ["Ash", "Birch", "Cedar"]
COLUMNS = {
    "pupils": [100.0, 200.0, 0.0],
    "last": [900.0, 500.0, 100.0],
    "wealth": [5.0, 1.0, 2.0],
    "gappy": [1.0, None, 2.0],
    "county": ["North", "South", "North"],
}


def written(pays, steps="", parameters="base = 4", more=""):
    return f"[parameters]\n{parameters}\n[steps]\n{steps}\n[formula]\npays = '''{pays}'''\n{more}"


def paid(*parts, budget=None, **named):
    return Payroll.compute(Formula(text=written(*parts, **named)).parsed, PLACES, COLUMNS, budget)


def on_tensors(text, columns):
    parsed = Formula(text=text).parsed
    return TensorFormula(parsed, bind(parsed, columns["name"], columns), torch.device("cpu"))


@pytest.mark.parametrize("seed", range(0, 300, 50))
def test_random_formulas_match_a_plain_evaluator(seed):
    for case in range(seed, seed + 50):
        drawn, table = draw_formula(case), draw_table(case)
        parsed = Formula(text=drawn.text).parsed
        ours, plain = Payroll.compute(parsed, table["name"], table), drawn.evaluate(table, parsed.values())
        for step, values in plain.items():
            np.testing.assert_allclose(ours.columns[step], values, 1e-10, 1e-10, err_msg=drawn.text)


def test_gradients_of_random_formulas_match_finite_differences_of_the_plain_evaluator():
    moving = 0
    for case in range(120):
        drawn, table = draw_formula(case, rounds=False), draw_table(case)
        formula, weights = on_tensors(drawn.text, table), np.linspace(1, 2, 9)
        values = formula.formula.values()
        given = {name: formula.tensor([[value]]).requires_grad_() for name, value in values.items()}
        (evaluate(formula, given)[PAYS] * formula.tensor(weights)).sum().backward()
        for name, value in values.items():
            up, down = (
                weights @ drawn.evaluate(table, values | {name: value + step})["amount"]
                for step in (1e-7, -1e-7)
            )
            slope = 0.0 if given[name].grad is None else float(given[name].grad)
            assert slope == pytest.approx((up - down) / 2e-7, rel=1e-5, abs=2), drawn.text
            moving += abs(slope) > 2e4
    assert moving > 150


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("round(2.675, 2)", 2.68),
        ("round(1.005, places=2)", 1.01),
        ("round(2.5)", 3),
        ("10 + round(-2.5)", 7),
        ("round(1250, -2)", 1300),
        ("round(0.4999999)", 0),
        ("10 - 2 ** 2 ** -1 * 2 ** 0.5", 8),
        ("median(wealth)", 2),
        ("median(wealth, by=county)", 3.5),
        ("rank(last)", 1),
        ("rank(where(name == 'Ash', 110, 1.1 * 100))", 1),
        ("pupils * 1.1 <= 110", 1),
        ("0.1 + 0.2 == 0.3 and not 0.1 + 0.2 > 0.3", 1),
        ("1 < 1.00000000001", 1),
        ("floor(0.29 * pupils) + ceil(1.1 * pupils)", 139),
        ("lowest(wealth, by=county) + highest(last)", 902),
        ("where(name == 'Ash', 5, 1 / pupils ** 0)", 5),
    ],
)
def test_the_language_by_example(expression, expected):
    assert paid(expression).amounts[0] == pytest.approx(expected, abs=1e-12)


def test_rounding_has_a_gradient_of_one_and_a_branch_not_taken_has_none():
    text = written("round(3 * base) + where(pupils > 0, base / pupils, (base - 4) ** 0.5)")
    formula = on_tensors(text, COLUMNS | {"name": PLACES})
    base = formula.tensor([[4.0]]).requires_grad_()
    evaluate(formula, {"base": base})[PAYS].sum().backward()
    assert float(base.grad) == pytest.approx(9 + 1 / 100 + 1 / 200)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ("base * pupls", "the step 'share' uses 'pupls'.* Did you mean 'pupils'"),
        ("gappy", "the step 'share' uses the column 'gappy', which has a gap for 'Birch'"),
        ("base / pupils", "the step 'share' divides by zero for 'Cedar'"),
        ("1.5 - wealth", "formula.pays is negative for 'Ash', 'Cedar'"),
        ("county * 2", "as a number, but for 'Ash' it has 'North'"),
        ("9**9**9", "the step 'share' raises to a power"),
        ("1e200 * 1e200", "the step 'share' is too large a number"),
        ("log(pupils)", "takes the log of a number that is not above zero for 'Cedar'"),
        ("exp(last)", "is too large a number for 'Ash'"),
        ("share + 1", "does not come before it"),
        ("1 + maxx(1, 2)", "the step 'share', at character 5 .* Did you mean 'max'"),
        ("wealth ^ 2", r"Write a power as \*\*"),
        ("max(pupils, 11,525)", "without commas"),
        ("1 if pupils else 2", "Write where"),
        ("where(pupils = 0, 1, 2)", "Compare with =="),
        ("pupils.real", "not part of the formula language"),
        ("__import__('os')", "no function '__import__'"),
        ("2 # 3", "'#' cannot stand here"),
        ("0x10", "'x' cannot stand here"),
        ("-" * 100 + "1", "nested more than 60 deep"),
        ("1+" * 2000 + "1", "the limit is 2,000"),
        ("sum(wealth, by=pupils)", "groups need a fixed column"),
    ],
    ids=lambda text: text[:24],
)
def test_a_faulty_step_is_refused_by_name_and_place(step, message):
    with pytest.raises(InputError, match=message):
        paid("share", f'share = "{step}"')


def test_text_that_no_place_has_is_doubted():
    with pytest.warns(DataWarning, match="looks for 'north' in 'county'.*Did you mean 'North'"):
        paid("county == 'north'")


def test_the_parser_accepts_or_refuses_and_runs_nothing(tmp_path):
    witness, draw, accepted = tmp_path / "ran", random.Random(0), 0
    harmless = ["pupils", "wealth", "base", "9", "0", "1e308", "+", "-", "*", "/", "**", "**9", "<", "not "]
    odd = [*"()[]{},.:;@'\"\\#=\0\né٣\ud800", "min(", "round(", "sum(", "by=", "lambda:", "f'{", ":=", "1j"]
    odd += [f"open({witness.as_posix()!r}, 'w')", "9" * 1900, "(" * 300, " for x in ", "True", "...", " and "]
    for case in range(6000):
        if case % 3:
            source = "".join(draw.choices(harmless + odd * (case % 3 - 1), k=draw.randint(1, 8)))
        else:  # a sound expression with one part spoiled
            source = "max(base * pupils ** 2 - round(wealth, 1), sum(last, by=county) / 9)"
            at = draw.randrange(len(source))
            source = source[:at] + draw.choice(harmless + odd) + source[at + draw.randint(0, 3) :]
        try:
            parse(source, "the step")
        except InputError as error:
            assert str(error).startswith("the step")
            continue
        try:
            accepted += np.isfinite(paid(source).amounts).all()
        except InputError as error:
            assert re.search("formula.pays|TOML|not valid", str(error))
    assert accepted > 200 and not witness.exists()


@pytest.mark.parametrize(
    ("pays", "budget", "base"),
    [
        ("base * pupils", 3000, 10),
        ("max(base * pupils, last)", 2000, 5),  # 900 + 200 x 5 + 100
        ("max(1000 - base * wealth, 0)", 2200, 100),  # a higher value lowers the total
        ("max(1000 - base * wealth, 0)", 3800, -100),
        ("wealth * 1000 / base", 1000, 8),
        ("max(base * pupils, last)", 1500, 2.5),  # any value up to 2.5 will do, and that is nearest to 4
    ],
)
def test_the_solved_parameter_meets_the_budget_at_the_nearest_value(pays, budget, base):
    payroll = paid(pays, more='solves = "base"', budget=budget)
    assert payroll.parameters["base"] == pytest.approx(base, rel=1e-9)
    assert payroll.amounts.sum() == pytest.approx(budget, rel=1e-11)


def test_a_budget_out_of_reach_gives_the_least_and_the_most():
    for budget in (1000, 9000):
        with pytest.raises(
            FundingRuleError, match="least that the formula can pay is 1,500, and the most is 3,000"
        ):
            paid("clip(base * wealth, last, 2 * last)", more='solves = "base"', budget=budget)


def test_two_derivatives_pass_through_the_solved_parameter():
    pays = "max(base * (pupils + 9) ** power - 30 * wealth, 0.2 * last)"
    formula = on_tensors(
        written(pays, "", "base = 4\npower = 1", 'solves = "base"'), COLUMNS | {"name": PLACES}
    )

    def payments(power, budget):
        return evaluate(formula, {"base": formula.tensor([[4.0]]), "power": power}, budget * 1000)[PAYS]

    inputs = [formula.tensor(values).requires_grad_() for values in ([[0.9], [1.1]], [[2.0], [3.0]])]
    assert torch.autograd.gradcheck(payments, inputs, eps=1e-4, atol=1e-3, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(payments, inputs, eps=1e-4, atol=1e-3)


def with_condition(equation, more="", parameters="base = 4\nlevel = 3\nother = 1"):
    steps = 'grant = "100 * max(level - wealth, 0)"'
    return written("base * pupils + grant", steps, parameters, f"{more}\n[conditions]\n{equation}")


def test_a_condition_holds_at_the_budget_even_if_it_reads_the_solved_parameter():
    text = with_condition('level = "sum(grant) - 50 * base == 0"', 'solves = "base"')
    payroll = Payroll.compute(Formula(text=text).parsed, PLACES, COLUMNS, 3500)
    # 300 base + 50 base = 3,500, and 100 x ((4 - 1) + (4 - 2)) = 500.
    assert payroll.parameters == {"base": 10, "level": 4, "other": 1}

    formula = on_tensors(text.replace("50 * base", "50 * base * other ** 2"), COLUMNS | {"name": PLACES})

    def payments(other, budget):
        given = {"base": formula.tensor([[4.0]]), "other": other}
        return evaluate(formula, given, budget * 1000)[PAYS]

    inputs = [formula.tensor(values).requires_grad_() for values in ([[0.9], [1.1]], [[2.0], [3.0]])]
    assert torch.autograd.gradcheck(payments, inputs, eps=1e-4, atol=1e-3, check_forward_ad=True)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ('level = "sum(grant) > 5"', "should be one equation"),
        ('level = "grant == 5"', "differs by place"),
        ('levl = "sum(grant) == 5"', "Did you mean 'level'"),
        ('other = "sum(grant) == 5"', "should depend on a parameter of that name"),
        ('other = "sum(grant) == other"\nlevel = "sum(grant) == 5"', "should come before it"),
        ('level = "sum(grant) == -5"', "condition on 'level' is met by no value.*sides are 0 and -5"),
        ('level = "sum(grant > 0) == 1.5"', "is met by no value"),
    ],
)
def test_a_faulty_condition_names_the_cause(equation, message):
    with pytest.raises(InputError, match=message):
        Payroll.compute(Formula(text=with_condition(equation)).parsed, PLACES, COLUMNS)


def test_prorating_starts_only_where_the_solved_parameter_gives_out():
    keys = {"parameters": "base = 4\nshare = 1", "more": 'solves = "base"\nprorates = "share"'}
    assert paid("share * max(base * pupils, last)", budget=2000, **keys).parameters == {"base": 5, "share": 1}
    with pytest.warns(DataWarning, match="gives way through 'share'"):
        assert paid("share * max(base * pupils, last)", budget=750, **keys).amounts.tolist() == [450, 250, 50]


def test_vmap_and_grad_pass_through_conditions_and_prorating():
    keys = 'solves = "base"\nprorates = "other"'
    text = with_condition(
        'level = "sum(grant) == 500"', keys, "base = { value = 4, range = [2, 99] }\nlevel = 3\nother = 1"
    )
    formula = on_tensors(text.replace("+ grant", "+ other * grant"), COLUMNS | {"name": PLACES})

    def paid_to_birch(budget):
        given = {name: formula.tensor([[value]]) for name, value in formula.formula.values().items()}
        return evaluate(formula, given, budget.view(1, 1))[PAYS][0, 1]

    with pytest.warns(DataWarning, match="gives way"):
        slopes = torch.vmap(torch.func.grad(paid_to_birch))(formula.tensor([3500.0, 900.0]))
    assert slopes.tolist() == pytest.approx([200 / 300, 300 / 500])


def test_every_device_pays_alike_and_uploads_few_constants():
    class AsCuda(TorchDispatchMode):
        """Divides by a Python number through its reciprocal, and counts tensors made from such numbers."""

        uploads = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.uploads += function is torch.ops.aten.lift_fresh.default
            if function is torch.ops.aten.div.Tensor and isinstance(args[1], int | float):
                return args[0] * (1.0 / args[1])
            return function(*args, **(kwargs or {}))

    text = written("round(base, 2) * pupils + 1000 * round(0.348, 2)", more='solves = "base"')
    formula = on_tensors(text, COLUMNS | {"name": PLACES})
    given, budget = {"base": formula.tensor([[4.0]])}, formula.tensor([[5000.0]])
    on_cpu = evaluate(formula, given, budget)[PAYS]
    with AsCuda() as device:
        assert torch.equal(evaluate(formula, given, budget)[PAYS], on_cpu) and device.uploads == 0


def test_new_values_leave_the_rest_of_a_file_as_it_was():
    text = written(
        "base * weight", "", "# Section 4(b)\nbase = 4  # a pupil\nweight = { value = 1, range = [0, 2] }"
    )
    changed = Formula(text=text).with_terms({"base": 5, "weight": 0.25}).text
    assert changed == text.replace("base = 4", "base = 5").replace("value = 1", "value = 0.25")
