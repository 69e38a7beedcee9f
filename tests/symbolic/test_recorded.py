"""Tidying a formula never changes what it means."""

import math

import casadi as ca
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ocfish as oc
from ocfish.symbolic.recorded import Formulas, recorded_conditions

x, y, z = (ca.SX.sym(name) for name in "xyz")
LONG = ca.exp(x / y) + ca.log(y / z) + ca.sin(z / x) + ca.cos(x * y)


@pytest.mark.parametrize(
    ("expr", "expected"),
    [
        (2 * x * (1 - x / y) - z * y * x, "2*x*(1 - x/y) - z*y*x"),
        (x - (y - z) / (x * y), "x - (y - z)/(x*y)"),
        (y / 3 * (x + z) ** 2, "y*(x + z)^2/3"),
        (ca.if_else(x < y, x, z), "if_else(x < y, x, z)"),
        (ca.fmax(-x, 1e-7) ** y, "max(1e-7, -x)^y"),
        (ca.SX.sym("x(t-(y+z))") * y, "x(t - (y + z))*y"),
        (LONG / (1 + LONG), "w1/(1 + w1)\nwhere w1 = exp(x/y) + log(y/z) + sin(z/x) + cos(x*y)"),
        (ca.SX.sym("a+b") * ca.SX.sym("<i>(t-2)"), '"a+b"*"<i>"(t - 2)'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_reads_as_written(expr, expected):
    assert Formulas(["x", "y", "z", "a+b", "<i>"]).tidy(str(expr)) == expected


def test_a_shared_part_does_not_take_the_name_of_a_variable():
    assert Formulas(["w1"]).tidy(str(LONG / (1 + LONG))).startswith("w2/(1 + w2)")


@pytest.mark.parametrize(
    "text",
    ["(x+", "(x+y))", "(x%y)", "(@1*x)", "(3,001 operations)", "(" * 5000 + "x" + "+y)" * 5000],
    ids=len,
)
def test_what_is_not_understood_is_left_alone(text):
    assert Formulas("xy").tidy(text) == text


def test_nested_sharing_does_not_multiply_the_text():
    expr = x
    for _ in range(60):
        expr = expr * ca.sin(expr)
    tidied = Formulas("x").tidy(str(expr))
    assert "@" not in tidied and len(tidied) < 5000


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a / b,
    lambda a, b: a**b,
    lambda a, b: -a,
    lambda a, b: a**2,
    lambda a, b: a * ca.sin(a),
    lambda a, b: -3 * (a < b),
    lambda a, b: ca.if_else(a <= b, a, z),
]
TREES = st.recursive(
    st.sampled_from([x, y, z]),
    lambda part: st.builds(lambda f, a, b: f(a, b), st.sampled_from(OPERATIONS), part, part),
    max_leaves=14,
)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(TREES)
def test_the_value_is_kept(expr):
    tidied = Formulas("xyz").tidy(str(expr))
    assert "@" not in tidied and "sq(" not in tidied and "?" not in tidied
    result, *shared = tidied.replace("^", "**").replace("not(", "logic_not(").split("\n")
    names = {
        "x": x,
        "y": y,
        "z": z,
        "sin": ca.sin,
        "if_else": ca.if_else,
        "logic_not": ca.logic_not,
        "nan": math.nan,
        "inf": math.inf,
    }
    for line in shared:
        exec(line.split(" ", 1)[1], names)
    both = ca.Function("both", [x, y, z], [expr, ca.SX(eval(result, names))])
    before, after = map(float, both(0.713, 1.37, 2.19))
    assume(math.isfinite(before))  # (x - x)/(x - x) is not kept
    assert after == pytest.approx(before, rel=1e-5, nan_ok=True)


@pytest.mark.slow
def test_a_loaded_solution_reports_the_conditions_of_its_model(tmp_path):
    problem = oc.Problem("late", steps=6, discount=0.1)
    b, f = problem.state("b & c", initial=0.5), problem.control("f", lower=0, upper=0.75)
    catch = problem.output("catch", f * b)
    price = problem.series("price", [0, 6], [1, 2])
    problem.dynamics(**{"b & c": b + problem.delayed(b, problem.parameter("tau", 2)) * (1 - b) - catch})
    problem.maximize(price * catch - f**2)
    problem.integral("quota", catch, upper=0.5, per=2)
    problem.path("floor", b, lower=0.2, during=(2, 4))
    oc.solve(problem, search="local").save(tmp_path / "best.json")
    loaded = oc.load(tmp_path / "best.json")
    assert recorded_conditions(loaded.problem).text() == str(oc.pontryagin(problem))
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<mi>b &amp; c</mi>" in page and "<script" not in page
