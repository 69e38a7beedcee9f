"""A scan gives the answers of separate solves, whoever does the work."""

import csv
import math
import multiprocessing
import os
import re
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocfish as oc
from ocfish.inputs.cases import Case
from ocfish.study import job
from ocfish.study.workers import Processes, WorkerPool

TAC = oc.problems.get("tac")
CASES = [{"B": B} for B in np.linspace(3e5, 4e5, 25)] + [{"B": "many"}]
matplotlib.use("Agg")


def answers(rows):
    return [row.error or row.solution.objective for row in rows]


@pytest.fixture(scope="module")
def serial():
    rows = oc.scan(TAC, CASES, workers=1)
    assert [row.status for row in rows] == ["solved"] * 25 + ["bad input"]
    return rows


@pytest.mark.slow
def test_warm_starts_are_used_and_change_nothing(monkeypatch):
    calls, solve, resolve = [], job.solve, job.resolve
    monkeypatch.setattr(job, "solve", lambda *given, **more: calls.append("cold") or solve(*given, **more))
    monkeypatch.setattr(
        job, "resolve", lambda *given, **more: calls.append("warm") or resolve(*given, **more)
    )
    rows = oc.scan(TAC, CASES, workers=1)
    assert calls[-25:] == ["warm"] * 25
    assert [row.values for row in rows] == CASES
    for row in rows[:-1:5]:
        assert row.solution.objective == pytest.approx(oc.solve(TAC.with_values(**row.values)).objective)


@pytest.mark.slow
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(1.1, 1.8), st.floats(0, 0.3), st.floats(1, 2), st.sampled_from(["direct", "sweep"]))
def test_settings_are_columns(r, discount, horizon, method):
    values = {"r": r, "discount": discount, "horizon": horizon}
    (row,) = oc.scan(TAC, [values], method=method, tol=1e-5)
    assert (row.solution.method, row.solution.tol) == (method, 1e-5)
    assert row.solution.objective == pytest.approx(oc.solve(TAC.with_values(**values)).objective, rel=1e-5)


@pytest.mark.slow
def test_a_failure_is_a_row():
    rows = oc.scan(TAC, [{"B": 5e6}, {"x0": -1}, {"r": math.nan}, {"rr": 1}, {}], workers=1)
    assert [row.status for row in rows] == ["infeasible", *["bad input"] * 3, "solved"]
    assert [row.solution is None for row in rows] == [True] * 4 + [False]
    assert "quota" in rows[0].error and rows[-1].error is None
    assert len(oc.scan(TAC, [])) == 0


@pytest.mark.parametrize(
    "options", [{"tol": 5}, {"method": "best"}, {"workers": 0}, {"executor": 4}, {"search": "all"}]
)
def test_bad_options_stop_the_scan(options):
    with pytest.raises(oc.ModelError):
        oc.scan(TAC, CASES, **options)


def depensatory():
    problem = oc.Problem("allee", horizon=12, discount=0.1)
    x = problem.state("x", initial=problem.parameter("x0", 0.8), lower=0)
    u = problem.control("u", lower=0, upper=1)
    problem.dynamics(x=4 * x * (x - 0.25) * (1 - x) - u * x)
    problem.maximize(u * x - 0.05 * u**2)
    return problem


@pytest.mark.slow
def test_a_scan_across_a_threshold_gives_what_separate_solves_give():
    problem = depensatory()
    rows = oc.scan(problem, {"x0": np.linspace(0.2, 0.4, 20)}, workers=1)
    for row in rows[::3]:
        alone = oc.solve(problem.with_values(**row.values))
        assert row.solution.objective == pytest.approx(alone.objective, rel=2e-6)
        assert row.optimality == alone.optimality


@pytest.mark.slow
@pytest.mark.parametrize("search", ["auto", "local"])
def test_every_solve_gets_the_search(monkeypatch, serial, search):
    seen = set()

    def spy(kind):
        return lambda *_, **options: seen.add((kind, options["search"])) or serial[0].solution

    monkeypatch.setattr(job, "solve", spy("cold"))
    monkeypatch.setattr(job, "resolve", spy("warm"))
    oc.scan(TAC, CASES, workers=1, search=search)
    assert seen == {("cold", search), ("warm", search)}


@pytest.mark.slow
def test_a_warm_start_does_not_hide_the_better_of_two_optima():
    problem = oc.Problem("wells", horizon=1)
    x, u = problem.state("x", initial=0), problem.control("u", lower=-2, upper=2)
    problem.dynamics(x=u)
    problem.maximize(-(u**2) / 10, terminal=problem.parameter("tilt", 0.3) * x - (x**2 - 1) ** 2 + 1)
    assert oc.solve(problem.with_values(tilt=-0.3), guess=oc.solve(problem))["x"][-1] > 0  # the worse one
    tilts = np.linspace(-0.3, 0.6, 24)
    assert [np.sign(row.solution["x"][-1]) for row in oc.scan(problem, {"tilt": tilts})] == [*np.sign(tilts)]


@pytest.mark.slow
def test_local_workers(serial):
    assert answers(oc.scan(TAC, CASES, workers=2)) == answers(serial)


@pytest.mark.slow
@pytest.mark.parametrize(
    "pool",
    [ThreadPoolExecutor, partial(ProcessPoolExecutor, mp_context=multiprocessing.get_context("spawn"))],
)
def test_executors(serial, pool):
    with pool(2) as executor:
        assert answers(oc.scan(TAC, CASES, executor)) == answers(serial)
        assert executor.submit(abs, -1).result() == 1


@pytest.mark.slow
def test_dask(serial):
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert answers(oc.scan(TAC, CASES, client)) == answers(serial)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import multiprocessing, ocfish as oc\n"
        "multiprocessing.set_start_method('spawn')\n"
        "print(repr(oc.scan(oc.problems.get('tac'), {'r': [1.3, 1.4]}, workers=2)))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("Scan('tac', cases=2, solved=2)\n", "")


@pytest.mark.slow
def test_a_dead_worker_is_replaced():
    with closing(Processes(1)) as pool:
        with pytest.raises(ChildProcessError, match="status 3"):
            pool.submit(partial(os._exit, 3)).result()
        assert pool.submit(os.getpid).result() != os.getpid()


def test_a_lost_batch_costs_only_the_case_at_fault():
    def task(_, case):
        return 1 / case.values["n"]

    cases = [Case("", {"n": n}) for n in range(-150, 50)]
    with ThreadPoolExecutor(1) as executor:
        found = list(WorkerPool(executor, None).each(task, job.Job(TAC, {}), cases, lambda *_: None))
    assert found == [1 / n if n else None for n in range(-150, 50)]


def test_names_stay_text(tmp_path):
    problem = oc.Problem("$a^$", steps=2)
    x, u = problem.state("<x>", initial=problem.parameter("=x0", 1)), problem.control("u")
    problem.dynamics(**{"<x>": x + u})
    problem.minimize(x**2 + problem.parameter("status", 1) * u**2)
    rows = oc.scan(problem, [{"label": "=1+1", "=x0": -2, "steps": 3}, {"label": "$\\oops$", "status": "@a"}])
    rows.to_csv(tmp_path / "rows.csv")
    first, second = csv.DictReader((tmp_path / "rows.csv").read_text().splitlines())
    assert (first["label"], first["'=x0"], second["parameter(status)"]) == ("'=1+1", "-2", "'@a")
    assert float(first["objective"]) == rows[0].solution.objective == pytest.approx(6.4)
    assert (second["status"], second["objective"]) == ("bad input", "")
    rows.plot().savefig(tmp_path / "rows.png")


def test_pandas(serial):
    pytest.importorskip("pandas")
    frame = serial.to_pandas()
    assert frame["shadow_price(quota)"][1] == serial[0].solution.shadow_price("quota")
    assert frame["objective"].isna().tolist() == [False] * 25 + [True]
    assert oc.scan(TAC, frame[["B"]][:1])[0].values == CASES[0]


@pytest.mark.slow
def test_the_page_runs(tmp_path, monkeypatch, capsys):
    text = (Path(__file__).parents[2] / "docs" / "scenarios.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    assert "2 solved, 1 infeasible" in capsys.readouterr().out
