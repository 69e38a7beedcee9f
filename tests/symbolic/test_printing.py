"""The conditions as text, LaTeX and MathML."""

import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import casadi as ca
import numpy as np
import pytest

import ocfish as oc
from ocfish.cli import main

ODD = [
    "crabs",
    "cost_%",
    "lambda",
    "<b>&",
    "$a$",
    "\\input{x}",
    "two words",
    "魚",
    "é_1",
    "a^b~#",
    "lambda_crabs",
]


def odd_problem():
    problem = oc.Problem("<script>%", horizon=1, discount=0.1)
    crabs = problem.state(ODD[0], initial=1)
    weights = [problem.parameter(name, 1 + i) for i, name in enumerate(ODD[1:])]
    E = problem.control("E & co", lower=0, upper=1)
    problem.dynamics(crabs=-E * crabs)
    problem.maximize(sum(w * crabs ** (i + 1) for i, w in enumerate(weights)) * E - E**2)
    problem.path("<i>_%", crabs, lower=0.1)
    return problem


def right_side(text, left):
    return " ".join(re.search(rf"{re.escape(left)} = (.*(?:\n {{8}}.*)*)", text)[1].split())


def test_formulas_read_as_an_author_writes_them():
    text = str(oc.pontryagin(oc.problems.get("tac")))
    assert right_side(text, "H") == (
        "p*catch - c1*E - c2*E^2/2 + lambda_x*(r*x*(1 - x/K) - catch) - exp(discount*t)*mu_quota*catch"
    )
    assert right_side(text, "d(lambda_x)/dt") == (
        "discount*lambda_x - p*q*E - lambda_x*(r*(1 - 2*x/K) - q*E) + exp(discount*t)*q*mu_quota*E"
    )
    assert right_side(text, "dH/dE") == "q*x*(p - lambda_x - exp(discount*t)*mu_quota) - c1 - c2*E"
    assert right_side(text, "catch") == "q*E*x"


@pytest.mark.slow
def test_printed_text_can_be_checked_again():
    c = oc.pontryagin(odd_problem())
    text = str(c)
    assert c.symbols["lambda_crabs"] != c.symbols["lambda_crabs_"]
    assert c.check(adjoint={"crabs": right_side(text, "d(lambda_crabs_)/dt")}).passed
    assert c.check(control={"E & co": right_side(text, '"E & co"*').replace('"cost_%"', "cost_%")}).passed


def test_odd_names_stay_text():
    c = oc.pontryagin(odd_problem())
    page = ElementTree.fromstring(c._repr_html_().replace("<wbr>", ""))
    assert not {"b", "i", "script"} & {element.tag for element in page.iter()}
    assert {"crabs", "cost_%", "<b>&", "λ"} <= {element.text for element in page.iter("mi")}
    latex = c.latex()
    assert r"\text{crabs}" in latex and r"\text{cost\_\%}" in latex and r"\lambda" in latex
    assert not re.search(r"(?<!\\)[%#]|\\input", latex)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    problems = [odd_problem(), *map(oc.problems.get, ["tac", "clark", "warming", "food-chain-profit"])]
    body = "\n".join(oc.pontryagin(problem).latex() for problem in problems)
    document = (
        f"\\documentclass{{article}}\\usepackage{{amsmath}}\\begin{{document}}\n{body}\\end{{document}}"
    )
    (tmp_path / "all.tex").write_text(document, encoding="utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout[-600:]


def test_decisions_and_held_controls():
    problem = oc.Problem("year", horizon=2)
    start, E = problem.decision("start", lower=0, upper=1), problem.control("E", lower=0, upper=1, hold=0.5)
    x = problem.state("x", initial=2 * start)
    problem.dynamics(x=x * (1 - x) - E * x)
    problem.maximize(E * x - start**2)
    problem.terminal("cycle", x, equal=2 * start)
    text = str(oc.pontryagin(problem))
    assert "integral(dH/d(start), t from 0 to T) + 2*nu_cycle + 2*lambda_x(0) = 0" in text
    assert "integral(dH/dE, t from t_k to t_k + 0.5) = 0" in text


@pytest.mark.slow
def test_a_large_model_gets_the_part_that_can_be_read():
    problem = oc.Problem("patches", steps=5)
    x, E = problem.state("x", initial=np.ones(200)), problem.control("E", lower=0, upper=1)
    problem.dynamics(x=x + x * (1 - x) - E * x)
    problem.maximize(E * x.sum() - E**2)
    c = oc.pontryagin(problem)
    assert "lambda_x[0](t) = " in str(c) and "too large" in str(c) and len(str(c)) < 10_000
    assert c.check(adjoint={"x[199]": "E + lambda_x*(2 - 2*x - E)"}).passed


@pytest.mark.slow
@pytest.mark.parametrize("depth", [30, 3000, 30_000])
def test_shared_and_deep_expressions_end(depth):
    problem = oc.Problem("nested", horizon=1)
    x, u = problem.state("x", initial=1), problem.control("u", lower=0, upper=1)
    growth = ca.SX(x)
    for _ in range(depth):
        growth = ca.sin(growth) * growth + growth
    problem.dynamics(x=growth - u)
    problem.maximize(u * x)
    tracer, c = sys.gettrace(), oc.pontryagin(problem)
    assert "too l" in str(c) and sys.gettrace() is tracer
    with pytest.raises(oc.ModelError, match="too large"):
        c.adjoint["x"]


def test_the_command(tmp_path, capfd):
    c = oc.pontryagin(oc.problems.get("tac"))
    assert main(["conditions", "tac"]) == 0
    assert capfd.readouterr().out == f"{c}\n"
    assert main(["conditions", "tac", "--latex"]) == 0
    assert capfd.readouterr().out == c.latex()
    assert main(["conditions", "tac", "--present", "--out", str(tmp_path)]) == 0
    assert "in present value" in (tmp_path / "conditions.txt").read_text(encoding="utf-8")
    assert main(["conditions", "cost-delay"]) == 2


def stock(rate, steps=None, **options):
    problem = oc.Problem("stock", discount=0.05, **({"steps": steps} if steps else {"horizon": 5}))
    x, h = problem.state("x", initial=1, lower=0), problem.control("h", lower=0, upper=2)
    problem.dynamics(x=rate(x, h))
    problem.maximize(ca.log(h) - h / x)
    return oc.pontryagin(problem, **options)


@pytest.mark.slow
def test_latex_says_what_its_letters_mean():
    for value in ("current", "present"):
        legend = stock(lambda x, h: -h, present=value == "present").latex().splitlines()[1]
        assert f"in {value} value" in legend
        assert r"costate of $x$ is $\lambda_{x}$" in legend and r"discount rate is $\delta$" in legend


def test_only_a_bound_that_can_bind_is_mentioned():
    assert "rests on" not in str(stock(lambda x, h: x * (1 - x) - h * x))
    assert "rests on" in str(stock(lambda x, h: x * (1 - x) - h))
    assert "rests on" in str(stock(lambda x, h: -h * ca.sqrt(x)))  # gone in finite time
    assert "rests on" in str(stock(lambda x, h: x * (1 - h), steps=5))


def test_a_law_has_no_needless_minus_signs():
    assert "1/(1/x + lambda_x)))  if 1/x + lambda_x > 0" in str(stock(lambda x, h: -h))
