"""The command line, called as a function."""

import json
import logging
import signal
import sys
from dataclasses import replace

import pytest
from ocfish.problems import names
from results.handmade import FAILED, PASSED, approach, contested, wreck

import ocfish as oc
from ocfish.cli import main
from ocfish.limits import Clock, listener
from ocfish.results.crosscheck import Crosscheck

MODEL = """\
import ocfish as oc
problem = oc.Problem("mine", horizon=1)
x = problem.state("x", initial=problem.parameter("x0", 1))
u = problem.control("u")
problem.dynamics(x=u)
problem.minimize(x**2 + u**2)
"""
TANH_1 = 0.7615941559557649


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main(line.split())
        out, err = capfd.readouterr()
        return status, json.loads(out, parse_constant=pytest.fail) if "--json" in line else out, err

    return run


@pytest.fixture
def solver(monkeypatch):
    """Put a function in the place of `solve` and `crosscheck`."""

    def use(function):
        for name in ("solve", "crosscheck"):
            monkeypatch.setattr(oc, name, function)

    return use


def raising(error):
    def function(*args, **options):
        raise error

    return function


def test_list(run):
    assert [line.split()[0] for line in run("list")[1].splitlines()] == list(names())
    assert "B=355000" in run("list tac")[1]
    assert run("list --json")[1]["problems"][0]["parameters"]["K"] == 1e6


def test_solve_with_other_values(run):
    status, data, err = run("solve tac --set x0=5e5 --set B=250_000 --json")
    assert (status, data["status"], err) == (0, "done", "")
    assert data["objective"] == pytest.approx(87709112.25, rel=1e-6)
    assert data["shadow_prices"] == pytest.approx({"quota": 278.7582}, rel=1e-4)
    assert data["certificate"]["passed"] is True


@pytest.mark.slow
def test_crosscheck_writes_its_folder(run, tmp_path):
    status, out, _ = run("crosscheck tac --textbook --out deep/results")
    folder = tmp_path / "deep" / "results"
    assert status == 0 and "tac: cross-check passed" in out
    assert out.startswith((folder / "crosscheck.txt").read_text(encoding="utf-8"))
    data = json.loads((folder / "crosscheck.json").read_text())
    assert data["passed"] is data["textbook"]["certificate"]["passed"] is True
    assert oc.load(folder / "textbook.json").objective == data["textbook"]["objective"]
    assert "All three methods" in (folder / "report.html").read_text(encoding="utf-8")
    for method in ("direct", "sweep"):
        assert oc.load(folder / f"{method}.json").objective == pytest.approx(139082443.905, rel=1e-6)
        assert (folder / f"{method}.csv").read_text().startswith("t,x,E,catch,")
    assert (folder / "crosscheck.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "crosscheck.pdf").read_bytes().startswith(b"%PDF")


def test_options_reach_the_solver(run, solver):
    seen = {}
    solver(lambda problem, **options: seen.update(options, problem=problem) or approach())
    status, out, _ = run(
        "solve tac --method sweep --tol 1e-3 --time-limit 9 --set horizon=1:3 --set discount=0"
    )
    model = oc.model.freeze(seen.pop("problem"))
    assert (status, out) == (0, f"{approach()}\n")
    assert seen == {"method": "sweep", "tol": 1e-3, "time_limit": 9, "search": "auto", "relaxation": 0.5}
    assert (model.shortest, model.horizon, model.discount) == (1, 3, 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_model_file_that_prints(run, tmp_path, encoding):
    noise = "import os, sys\nprint('né', sys.argv)\nos.write(1, b'raw')\nassert __name__ != '__main__'\n"
    (tmp_path / "mine.py").write_text(noise + MODEL, encoding=encoding)
    status, data, err = run("solve mine.py --set x0=2 --json")
    assert (status, data["objective"]) == (0, pytest.approx(4 * TANH_1, rel=1e-6))
    assert "né ['mine.py']" in err and "raw" in err


def test_a_model_file_imports_its_neighbour(run, solver, tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "neighbour_of_a_model.py").write_text(MODEL)
    (tmp_path / "models" / "mine.py").write_text("from neighbour_of_a_model import problem")
    solver(lambda problem, **options: replace(approach(), method=problem.name))
    assert run("solve models/mine.py --json")[1]["method"] == "mine"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (MODEL + "problem.dynamics(y=1)", "mine.py, line 7: Unknown state"),
        (MODEL + "def f():\n    return 1 / 0\nf()", "mine.py, line 8: ZeroDivisionError"),
        (MODEL + "max(x, 0)", "mine.py, line 7: A symbol has no value yet"),
        (MODEL + "x = (", "mine.py, line 7: SyntaxError"),
        (MODEL + "raise SystemExit(0)", "mine.py, line 7: The file exits"),
        (MODEL.replace("problem", "fishery"), "Add: problem = fishery"),
        (MODEL.replace("problem.dynamics(x=u)", ""), "Missing dynamics for state 'x'"),
        ("problem = 3", "must be an ocfish.Problem, not of type int"),
        ("", "does not define `problem`"),
        ("\x89PNG\0\0", "mine.py"),
    ],
    ids=range(10),
)
def test_a_faulty_model_file(run, tmp_path, source, message):
    (tmp_path / "mine.py").write_text(source, encoding="utf-8")
    status, out, err = run("solve mine.py")
    assert (status, out) == (2, "")
    assert message in err and err.count("\n") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("sovle tac", "'sovle'"),
        ("solve", "TARGET"),
        ("solve tak", "Did you mean 'tac'"),
        ("list tak", "Did you mean 'tac'"),
        ("solve absent.py", "Cannot read absent.py"),
        ("solve tac --set K", "NAME=VALUE"),
        ("solve tac --set K=1,5", "decimal point"),
        ("solve tac --set K=nan", "expected a number for K"),
        ("solve tac --set k=1", "Did you mean 'K'"),
        ("solve tac --set x0=-1", "outside its bounds"),
        ("solve food-chain --set steps=1e9", "exceed the limit"),
        ("solve tac --method newton", "'newton'"),
        ("crosscheck tac --tol 0", "above zero"),
        ("crosscheck tac --time-limit inf", "finite"),
        ("crosscheck tac --out file/below", "file is not a writable folder"),
    ],
)
def test_bad_input_is_refused_before_solving(run, solver, tmp_path, line, message):
    (tmp_path / "file").touch()
    solver(raising(AssertionError))
    status, data, err = run(f"{line} --json")
    assert (status, data["status"]) == (2, "bad input")
    assert message in data["error"] and message in err


@pytest.mark.parametrize(
    ("error", "word"),
    [
        (oc.Infeasible("why"), "infeasible"),
        (oc.NotConverged("why"), "not converged"),
        (RuntimeError("why"), "error"),
    ],
)
def test_failure_exits_with_1(run, solver, tmp_path, error, word):
    solver(raising(error))
    status, data, _ = run("solve tac --json --out results")
    keys = ["status", "trace", "error"] if isinstance(error, oc.OcfishError) else ["status", "error"]
    assert (status, data["status"], list(data)) == (1, word, keys)
    assert "why" in data["error"]
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_a_failed_attempt_is_never_filed_as_the_solution(run, solver, tmp_path):
    solver(raising(oc.NotConverged("why", wreck())))
    status, data, _ = run("solve tac --json --out .")
    assert (status, data["attempt"]["objective"]) == (1, "nan")
    assert "objective" not in data
    assert {path.stem for path in tmp_path.iterdir()} == {"attempt", "report"}
    assert "NOT SOLVED" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_failed_crosscheck_exits_with_1(run, solver):
    solver(lambda *args, **options: Crosscheck(approach(), approach(), PASSED, FAILED, PASSED.residuals))
    status, data, _ = run("crosscheck tac --json")
    assert (status, data["status"], data["passed"]) == (1, "check failed", False)
    assert data["sweep"]["certificate"]["passed"] is False


def test_ctrl_c_exits_with_130_even_if_the_solver_swallows_it(run, solver):
    def swallowing(*args, **options):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise oc.NotConverged("stopped") from None

    solver(swallowing)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        assert run("solve tac") == (130, "", "ocfish: Interrupted.\n")
        assert signal.set_wakeup_fd(-1) == -1
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    ("terminal", "quiet", "shown"), [(True, 0, True), (False, 0, False), (True, 1e6, False)]
)
def test_progress_shows_only_for_long_work_on_a_terminal(run, solver, monkeypatch, terminal, quiet, shown):
    monkeypatch.setattr("ocfish.cli.console._QUIET_SECONDS", quiet)
    solver(lambda *args, **options: Clock().report("mesh [/2]") or approach())
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    status, _, err = run("solve tac --json")
    assert (status, "mesh [/2]" in err) == (0, shown)
    assert listener.get() is None


@pytest.mark.parametrize("command", ["solve", "crosscheck"])
@pytest.mark.parametrize(("option", "search"), [("", "auto"), ("--search local", "local")])
def test_the_search_is_passed_on(run, solver, command, option, search):
    solver(lambda *_, search, **options: raising(oc.Infeasible(search))())
    assert run(f"{command} tac {option} --json")[1]["error"] == search


def test_json_has_the_evidence_and_the_trace(run, solver):
    solver(lambda *_, **options: contested())
    data = run("solve tac --json")[1]
    assert (data["optimality"], data["evidence"]) == ("local", contested().evidence)
    assert data["rivals"] == list(contested().rivals)
    assert data["trace"][0] == {
        "name": "starts",
        "size": 54,
        "iterations": 810,
        "outcome": "6 optima",
        "time": 0.25,
    }


@pytest.mark.parametrize(
    "error", [oc.Infeasible("no"), oc.NotConverged("no"), oc.NotConverged("no", contested())]
)
def test_json_of_a_failure_has_the_trace_and_no_claim(run, solver, error):
    error.trace = contested().stats.trace
    solver(raising(error))
    data = run("solve tac --json")[1]
    assert [stage["name"] for stage in data["trace"]] == ["starts", "refine"]
    assert data.get("attempt", data).get("optimality") is None


@pytest.mark.parametrize(("option", "shown"), [("", ""), ("-v", "stage\n"), ("-vv", "stage\n100% iter\n")])
def test_verbose_logs_on_standard_error_in_place_of_the_progress(run, solver, monkeypatch, option, shown):
    displayed = []

    def solve(*_, **options):
        logging.getLogger("ocfish").info("stage")
        logging.getLogger("ocfish.ipopt").debug("%s", "100% iter")
        displayed.append(listener.get() is not None)
        return approach()

    solver(solve)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    status, data, err = run(f"solve tac --json {option}")
    assert (status, data["status"], err, displayed) == (0, "done", shown, [not option])
    solve()
    assert run("list")[2] == ""  # the log is silent again


def test_verbose_shows_the_trace_of_a_solve_and_of_a_scan(run):
    _, data, err = run("solve tac --verbose --json")
    assert data["trace"] and all(stage["name"] in err for stage in data["trace"])
    err = run("scan tac --grid r=1.3,1.4 -v --json")[2]
    assert data["trace"][0]["name"] in err and err.endswith("Case 2 of 2: solved\n")
