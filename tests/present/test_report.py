"""The HTML page, and what a notebook shows."""

import base64
import html
import json
import math
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from results.handmade import FAILED, PASSED, approach, described, pulses, simulation, wreck

import ocfish as oc
from ocfish.cli import main
from ocfish.present import report
from ocfish.results.crosscheck import Crosscheck
from ocfish.results.records import Quantity, Residual

ODD = ["<u>cod</u>", "$x_{$", "=1+1", '"><em>&amp;', "</title><q>", "$\\y$"]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self.links, self.parts = source, [], [], []
        self.feed(re.sub(r"<style>.*?</style>", "", source, flags=re.DOTALL))
        self.text = " ".join("".join(self.parts).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "srcset", "href")]
        self.parts.append("" if tag == "span" else " ")

    def handle_data(self, data):
        self.parts.append(data)


def written(result, folder):
    result.report(folder / "page.html")
    return Page((folder / "page.html").read_text(encoding="utf-8"))


@pytest.fixture
def page(tmp_path, monkeypatch):
    """A report without its plots, which take most of the time."""
    monkeypatch.setattr(report, "_image", lambda *args: "data:,")
    return lambda result: written(result, tmp_path)


@pytest.fixture(scope="module")
def odd():
    title, stock, effort, unit, quota, rate = ODD
    problem = oc.Problem(f"{title} {quota}", horizon=3, discount=0.1)
    x = problem.state(stock, initial=0.8, lower=0, unit=unit)
    u = problem.control(effort, lower=0, upper=2, unit=unit, hold=1)
    problem.dynamics(**{stock: problem.parameter(rate, 1.5) * x * (1 - x) - u * x})
    problem.maximize(u * x - 0.1 * u**2)
    problem.integral(quota, u * x, upper=[0.2, 5, 5], per=1)
    return problem, oc.solve(problem)


@pytest.fixture(scope="module")
def odd_page(odd, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    odd[1].save(folder / "saved.json")
    return written(oc.load(folder / "saved.json"), folder)


@pytest.mark.slow
def test_a_loaded_solution_gives_the_whole_page(odd, odd_page):
    best = odd[1]
    for expected in (
        'd"$x_{$"/dt = "$\\y$"*"$x_{$"*(1 - "$x_{$") - "=1+1"*"$x_{$"',
        "in each of 3 periods: [0] at most 0.2 [1] at most 5",
        f"[0] at most 0.2 {best.shadow_price(ODD[4])[0]:.6g} {ODD[4]}[1] at most 5 0 ",
        f" 1 2 {best.at(1.5)[ODD[2]]:.6g} 2 3 ",
        "$\\y$ 1.5",
        "solved by the direct method",
        "numerical evidence, not a proof",
        *(r.name for r in best.certificate),
    ):
        assert expected in odd_page.text
    assert "@page" not in odd_page.source


def test_the_page_needs_nothing_else(odd_page):
    assert not {"script", "link", "iframe"} & set(odd_page.tags)
    assert "url(" not in odd_page.source and len(odd_page.links) == 2
    for link in odd_page.links:
        kind, data = link.split(",")
        assert kind == "data:image/svg+xml;base64"
        assert ElementTree.fromstring(base64.b64decode(data)).tag.endswith("svg")


def test_names_stay_text(odd, odd_page):
    problem, best = odd
    for shown in (odd_page, Page(problem._repr_html_()), Page(best._repr_html_())):
        assert not {"u", "em", "q"} & set(shown.tags)
        assert all(name in shown.text for name in ODD[:5])
        assert all(part == "$" for part in shown.parts if "$" in part)
    broken = oc.Certificate((Residual(ODD[0], 1, 0),), (ODD[3],))
    for result in (broken, Crosscheck(best, best, PASSED, broken, broken.residuals)):
        shown = Page(result._repr_html_())
        assert ODD[0] in shown.text and ODD[3] in shown.text and not {"u", "em"} & set(shown.tags)


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        (replace(approach(), certificate=FAILED), "adjoint 2.5e-01 1.0e-04 FAILED"),
        (replace(approach(), certificate=None), "NOT VERIFIED"),
        (replace(approach(), error_estimate=0.1), "This is not an answer"),
        (wreck(), "Policy of this attempt (not verified)"),
        (simulation(), "The controls were given, not chosen"),
        (replace(simulation(), certificate=FAILED), "Broken constraints A remark."),
        (
            Crosscheck(approach(), replace(approach(), method="sweep"), PASSED, FAILED, PASSED.residuals),
            "Policy of the sweep (not verified)",
        ),
        (Crosscheck(approach(), approach(), PASSED, PASSED, FAILED.residuals), "(not confirmed)"),
    ],
    ids=["failed", "unchecked", "inaccurate", "blown up", "simulation", "breach", "one fails", "they differ"],
)
def test_nothing_doubtful_looks_solved(page, result, expected):
    whole = page(result)
    assert expected in whole.text and "@top-center" in whole.source
    for shown in (whole, Page(result._repr_html_())):
        assert "solved" not in shown.text and 'class="verdict good"' not in shown.source


def test_a_passed_crosscheck_leads_with_the_better_solution(page):
    sweep = replace(approach(), method="sweep", objective=1234567.9)
    shown = page(Crosscheck(approach(), sweep, PASSED, PASSED, (Residual("states", 1e-5, 1e-3),)))
    assert "they agree. Objective 1,234,567.9, maximised" in shown.text
    assert "states 1.0e-05 1.0e-03 ok" in shown.text and 'class="verdict good"' in shown.source


def test_discrete_time_with_every_one_of_many_states(page):
    many = pulses(states=50)
    text = page(described(many, states=tuple(replace(q, formula="(2.*E)") for q in many.problem.states))).text
    assert "n49(t + 1) = 2*E" in text and "n49 50 none fish" in text and "Maximise the sum of" in text


def test_an_infinite_horizon_claims_only_what_was_computed(page):
    text = page(described(approach(), shortest=math.inf, longest=math.inf)).text
    assert "infinite, computed to t = 10" in text and "as far as computed" in text


def test_a_page_that_cannot_be_made_leaves_the_old_one(tmp_path, monkeypatch):
    (old := tmp_path / "page.html").write_text("old")
    monkeypatch.setattr(report, "_image", lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        approach().report(old)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("solve tac", "solved by"),
        ("crosscheck tac", "cross-check passed"),
        ("simulate tac --control E=0", "a sim"),
    ],
)
def test_commands_write_the_report(page, line, expected, tmp_path, capfd, monkeypatch):
    monkeypatch.setattr("ocfish.cli.outcome.Folder.plot", lambda *args: None)
    assert main([*line.split(), "--out", str(tmp_path), "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["files"].count(str(tmp_path / "report.html")) == 1
    assert f"<title>tac: {expected}" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_problem_displays_at_every_stage():
    def says(*expected):
        for text in (" ".join(str(problem).split()), Page(problem._repr_html_()).text):
            assert [part for part in expected if part not in text] == []

    problem = oc.Problem("cod", horizon=(2, 9))
    says("horizon free from 2 to 9, not discounted", "Not declared yet: a state; a control; an objective.")
    K = problem.parameter("K", 4e5)
    x = problem.state("x", initial=K / 2, upper=K, unit="t", history=K + problem.t)
    says("dx/dt is not given", "the dynamics of x", "x 200,000 at most 400,000 t")
    E, heat = problem.control("E", lower=0, hold=0.5), problem.series("sea heat", [0, 9], [12, 14])
    problem.dynamics(x=heat * problem.delayed(x, 2) - E)
    problem.minimize(terminal=x)
    problem.integral("quota", E, upper=3, per=2)
    says(
        'dx/dt = "sea heat"*x(t - 2) - E',
        "Minimise the final value of x",
        "at most 3, in each period of 2",
        "sea heat linear 2 0 to 9 12 to 14",
        "x K + t",
        "periods of 0.5",
    )
    assert "Not declared" not in str(problem)


def test_a_long_table_says_what_it_leaves_out():
    problem = oc.Problem("many", steps=3)
    problem.parameters(**{f"p{i}": i for i in range(100)})
    assert "p59 59 Not shown: 40 more rows." in Page(problem._repr_html_()).text


def test_a_long_formula_is_folded_in_text():
    problem = oc.Problem("long", horizon=1)
    problem.output("total", sum(problem.parameters(**{f"p{i}": i for i in range(50)})), unit="t")
    assert "p48 + p49" in str(problem) and max(map(len, str(problem).splitlines())) <= 100


def priced(*rows):
    best = described(approach(), integrals=tuple(q for q, _ in rows))
    return str(replace(best, duals=replace(best.duals, integrals=np.array([price for _, price in rows]))))


@pytest.mark.parametrize(
    ("formula", "limit", "price", "shown"),
    [
        ("x", 1e6, 3e-9, "0"),
        ("(x-5)", 0, 3e-12, "0"),
        ("x", 1e6, 1e-4, "0.0001"),
        ("((q*E)*x)", 1e-3, 0.5, "0.5"),
        ("(1e+09*q)", 1, 1e-3, "0.001"),
    ],
)
def test_only_noise_is_printed_as_zero(formula, limit, price, shown):
    assert f"quota: {shown}\n" in priced((Quantity("quota", upper=limit, formula=formula), price))


def test_slack_periods_do_not_hide_the_one_that_binds():
    rows = [(Quantity(f"quota[{i}]", upper=1e6), 1e-12 if i < 19 else 7) for i in range(20)]
    assert "quota[19]: 7, quota[0]: 0," in priced(*rows)


MEASURE = """<script>onload = () => { document.body.textContent = JSON.stringify([0, 1].map(i => {
  const root = frames[i].document.documentElement, image = root.querySelector("img");
  const wide = [root, ...root.querySelectorAll(".scroll")].filter(e => e.scrollWidth > e.clientWidth);
  return [root.querySelector("h1").textContent, wide.length, image.naturalWidth];
})) }</script>"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_in_a_browser_the_plots_load_and_the_page_fits(odd, odd_page, tmp_path):
    frames = [f'<iframe width={w} srcdoc="{html.escape(odd_page.source)}"></iframe>' for w in (390, 1200)]
    (tmp_path / "frames.html").write_text(f"<meta charset=utf-8>{''.join(frames)}{MEASURE}", encoding="utf-8")
    flags = ["--headless", "--no-first-run", "--dump-dom", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += [f"--disable-{x}" for x in ("gpu", "quic", "background-networking", "component-update", "sync")]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags, (tmp_path / "frames.html").as_uri()]
    out = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    phone, desktop = json.loads(Page(out).text)
    assert phone[:2] == desktop[:2] == [odd[0].name, 0]
    assert 0 < phone[2] < desktop[2]
