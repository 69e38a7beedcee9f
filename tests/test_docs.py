"""The README and the tutorial run as printed, and give the numbers that they quote."""

import contextlib
import io
import re
import shutil
import subprocess
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot

import ocfish as oc

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
README, TUTORIAL = ROOT / "README.md", DOCS / "tutorial.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run(page, folder):
    """The page's variables, with what it printed and where it wrote."""
    names, printed = {}, io.StringIO()
    with contextlib.chdir(folder), contextlib.redirect_stdout(printed):
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), names)
    pyplot.close("all")
    return SimpleNamespace(**names, printed=printed.getvalue(), folder=folder)


def assert_says(*phrases):
    text = " ".join(TUTORIAL.read_text(encoding="utf-8").split())
    assert [phrase for phrase in phrases if phrase not in text] == []


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    shutil.copy(DOCS / "scenarios.csv", folder)
    return run(TUTORIAL, folder)


@pytest.mark.slow
def test_the_lake_has_the_steady_states_that_are_printed(tmp_path):
    page = DOCS / "steady-states.md"
    assert [run(page, tmp_path).printed] == blocks(page, "text")


def test_readme_model(tmp_path):
    found = run(README, tmp_path)
    best, text = found.best, README.read_text(encoding="utf-8")
    assert [arc.kind for arc in best.arcs("E")] == ["lower", "singular", "upper"]
    assert (tmp_path / "sardinella.png").exists()

    singular = best.arcs("E")[1]
    threshold = re.search(r"E = 0 trips below ([\d,]+)", found.printed)[1]
    risks = re.findall(r"(?:plan|constant) +[\d.]+% +([\d.]+%) +[\d.]+%", found.printed)
    assert f"# {best.optimality}: no fishing until t = {singular.start:.2f}" in text
    assert f"from t = {singular.end:.2f}" in text
    assert f"floor: {' and '.join(risks)}\n" in text
    for phrase, value in ("held at", best.at(5)["x"]), ("fishing below", int(threshold.replace(",", ""))):
        quoted = re.search(rf"{phrase} ([\d,]+) t", text)[1]
        assert int(quoted.replace(",", "")) == pytest.approx(value, rel=1e-4)


def test_readme_lists_every_page():
    linked = set(re.findall(r"\]\((docs/[^)#]+\.md)", README.read_text(encoding="utf-8")))
    assert linked == {page.relative_to(ROOT).as_posix() for page in DOCS.rglob("*.md")}


def test_links_lead_somewhere():
    def prose(page):
        return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.S | re.M)

    def anchors(page):
        headings = re.findall(r"^#+ (.*)", prose(page), re.M)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in [README, *DOCS.rglob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    assert broken == []


@pytest.mark.slow
def test_tables_are_as_printed(tutorial):
    assert blocks(TUTORIAL, "csv") == [(DOCS / "scenarios.csv").read_text(encoding="utf-8")]

    def rounded(text):
        """Profits in millions, since their last digits are beyond the tolerance."""
        return re.sub(r"\d+(,\d{3}){2,}", lambda m: f"{int(m[0].replace(',', '')) / 1e6:.0f}M", text)

    scan, comparison = blocks(TUTORIAL, "text")
    assert rounded(scan) in rounded(tutorial.printed)
    assert rounded(comparison) in rounded(tutorial.printed)


@pytest.mark.slow
def test_one_optimum_and_its_sensitivities(tutorial):
    best, elasticities = tutorial.best, tutorial.slopes.elasticities
    ranked = [f"`{name}` ({value:.2f})" for name, value in elasticities.items()]
    assert_says(
        f"profit is {best.objective / 1e6:.0f} million",
        f"shadow price is {best.shadow_price('floor'):.0f}:",
        f"those of {ranked[0]}, {ranked[1]} and {ranked[2]}",
    )
    assert elasticities["max_effort"] == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_cost_of_robustness(tutorial):
    nominal = tutorial.comparison.nominal
    broken = [row.label for row, names in zip(tutorial.rows, nominal.broken, strict=True) if names]
    assert broken == ["slow growth", "small habitat"]
    assert_says(f"costs {tutorial.comparison.cost / nominal.at_mean:.1%} of the profit")


@pytest.mark.slow
def test_yearly_policy(tutorial):
    policy = tutorial.policy
    effort, prices = policy.at(np.arange(10))["E"], policy.shadow_price("floor")
    assert tutorial.check.passed
    assert effort[1:] == pytest.approx(1.1 / (2 * 1.8e-6), rel=1e-4)
    assert min(policy[f"x[{k}]"].min() for k in range(5)) == pytest.approx(500_000, rel=1e-5)
    assert np.flatnonzero(abs(prices) > 0.5).tolist() == [1]
    assert_says(f"about {round(effort[0], -3):,.0f} trips", f"of {prices[1]:.0f} a tonne")
    assert "floor[1]" in (tutorial.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_warming_sea(tutorial):
    warm, steady = tutorial.warm, tutorial.steady
    (singular,) = (arc for arc in warm.arcs("m1") if arc.kind == "singular")
    along = warm.at(np.linspace(1, 42, 50))
    assert along["u"] == pytest.approx((along["beta"] - 0.05) / 2, rel=0.02)
    assert_says(
        f"falls from {warm['beta'][0]:.2f} to {warm['beta'][-1]:.2f}",
        f"until {2025 + singular.end:.0f} the",
        f"Stock in 2065 | {steady.at(40)['u']:.3f} | {warm.at(40)['u']:.3f}",
        f"Catch in 2065 | {steady.at(40)['catch']:.3f} | {warm.at(40)['catch']:.3f}",
        f"profit | {steady.objective:.4f} | {warm.objective:.4f}",
    )
    with pytest.raises(oc.ModelError, match=r"temperature\.csv, row 4"):
        oc.solve(tutorial.sea.with_values(horizon=60))


@pytest.mark.slow
def test_from_a_table_at_age_to_its_report(tmp_path):
    page = DOCS / "age-structured.md"
    assert blocks(page, "csv") == [(DOCS / "cod.csv").read_text(encoding="utf-8")]
    shutil.copy(DOCS / "cod.csv", tmp_path)
    found, text = run(page, tmp_path), " ".join(page.read_text(encoding="utf-8").split())
    assert f"worth {found.best.objective:.0f} million" in text
    assert f"to {found.best['catch'][0]:.0f} kt in 2025" in text
    assert f"the {found.Bmsy:.0f} kt" in text and f"to {found.lasting.objective:.0f} million" in text
    assert "(2025 to 2050)" in (tmp_path / "cod.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_what_simple_rules_lose(tutorial):
    trial, (threshold,) = tutorial.trial, tutorial.optimal.thresholds
    rows = [
        f"| {name.capitalize()} | {rule.objective:,.0f} | {rule.loss / trial.best.objective:.0%} | "
        f"{rule.variability('catch'):.0%} | {rule.risk('floor').worst:.0%} |"
        for name, rule in trial.items()
    ]
    assert_says(*rows, f"nothing below {threshold:.0f} kt")
    assert trial["open-loop optimum"].quantiles("x")[25, 2] == 0


@pytest.mark.slow
def test_the_page_on_formulas(tmp_path):
    page = DOCS / "formulas.md"
    found = run(page, tmp_path)
    assert [block for block in blocks(page, "text") if block not in found.printed] == []
    assert r"\frac{d\lambda_{x}}{dt}" in (tmp_path / "conditions.tex").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    page = DOCS / "writing-a-paper.md"
    found = run(page, tmp_path_factory.mktemp("paper"))
    (found.folder / "paper.tex").write_text(blocks(page, "latex")[0], encoding="utf-8")
    return found


@pytest.mark.slow
def test_the_page_on_a_paper_writes_all_that_the_paper_reads(paper):
    read = re.findall(
        r"\\(?:input|includegraphics\[.*?\])\{(\w+)\}", (paper.folder / "paper.tex").read_text()
    )
    assert {*read, "paper"} <= {path.stem for path in paper.folder.iterdir()} and len(read) == 9
    assert paper.golden.saddle and paper.best.at(15)["x"] == pytest.approx(paper.golden.state["x"], rel=2e-3)
    assert "$3$ & $2.333$ & $-0.150 \\pm 0.433i$ & yes" in (paper.folder / "equilibria.tex").read_text()
    assert max(paper.runs, key=lambda name: paper.runs[name].objective) == "optimal"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_paper_compiles(paper):
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
    done = subprocess.run(command, cwd=paper.folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


@pytest.mark.slow
def test_the_page_on_rules(tmp_path):
    found = run(DOCS / "rules.md", tmp_path)
    assert "hockey stick" in found.printed and (tmp_path / "rules.html").exists()


@pytest.mark.slow
def test_the_page_on_feedback(tmp_path):
    found = run(DOCS / "feedback.md", tmp_path)
    assert "no catch below 0.383, then take all above it" in found.printed
    assert oc.load(tmp_path / "reed.json").thresholds == found.policy.thresholds


def test_the_table_of_layers_is_the_order_that_is_enforced():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    enforced = [re.findall(r"\w+", row) for row in settings["tool"]["importlinter"]["contracts"][0]["layers"]]
    section = (DOCS / "architecture.md").read_text(encoding="utf-8").split("## Layers")[1].split("##")[0]
    assert [re.findall(r"\w+", row) for row in re.findall(r"^\| (`.*?) \|", section, re.M)] == enforced


@pytest.mark.slow
def test_whole_numbers_page(tmp_path):
    found = run(DOCS / "whole-numbers.md", tmp_path)
    assert found.best.optimality == "global"
    assert "closed in July and August of 2027, and open (1) otherwise" in " ".join(found.printed.split())
