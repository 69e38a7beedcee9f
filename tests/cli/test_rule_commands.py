"""`ocfish feedback`, `ocfish evaluate`, and `ocfish simulate` under noise."""

import json

import pytest
from noisy import ESCAPEMENT, reed_policy

from ocfish.cli import main
from ocfish.limits import listener


@pytest.fixture
def model(tmp_path):
    (path := tmp_path / "model.py").write_text(
        "from noisy import reed, symbols\n"
        "problem = reed(6)\n"
        "rules = {'a third': {'h': symbols(problem)['x'] / 3}, 'closed': {'h': 0}}\n"
    )
    return str(path)


def answer(capfd, *words):
    assert main([*map(str, words), "--json"]) == 0
    return json.loads(capfd.readouterr().out)


@pytest.mark.slow
def test_feedback_writes_a_policy_that_simulate_follows(tmp_path, capfd):
    (model := tmp_path / "reed.py").write_text("from noisy import reed\nproblem = reed(floor=None)\n")
    found = answer(capfd, "feedback", model, "--tol", 1e-3, "--cover", "x=1:50", "--out", tmp_path)
    assert found["thresholds"] == pytest.approx([ESCAPEMENT], abs=1e-2)
    assert found["range"]["x"][1] >= 50
    assert {"policy.png", "report.html"} < {path.name for path in tmp_path.iterdir()}
    words = ("simulate", model, "--set", "steps=5", "--replay", tmp_path / "policy.json")
    first = answer(capfd, *words)
    assert answer(capfd, *words, "--seed", first["seed"]) == first


@pytest.mark.slow
def test_evaluate_takes_each_kind_of_rule(model, tmp_path, capfd):
    reed_policy().save(saved := tmp_path / "saved.json")
    names = ["feedback", "open-loop", "h=0.1", "closed", str(saved)]
    words = [word for name in names for word in ("--rule", name)]
    found = answer(capfd, "evaluate", model, *words, "--ignore", "floor", "--tol", 1e-2, "--replicates", 50)
    assert (list(found["rules"]), found["best"]) == (names, "feedback")
    assert found["rules"]["closed"]["loss"] == pytest.approx(found["rules"]["feedback"]["objective"])
    assert found["rules"]["open-loop"]["risk"]["floor"]["ever"] > 0


@pytest.mark.slow
def test_evaluate_passes_on_its_options_and_writes_its_files(model, tmp_path, capfd):
    (draws := tmp_path / "draws.csv").write_text("growth;deviance\n1,5;7\n2,5;8\n")
    words = [
        "--seed",
        3,
        "--replicates",
        9,
        "--span",
        4,
        "--observation-error",
        "x=0.2",
        "--columns",
        "growth",
    ]
    lines = []
    token = listener.set(lines.append)
    found = answer(capfd, "evaluate", model, *words, "--draws", draws, "--out", tmp_path / "out")
    listener.reset(token)
    assert list(found["rules"]) == ["a third", "closed"]
    settings = [found[name] for name in ("seed", "replicates", "draws", "span", "observation_error")]
    assert settings == [3, 10, 2, 4, {"x": 0.2}]
    assert json.loads((tmp_path / "out" / "evaluation.json").read_text())["rules"] == found["rules"]
    assert lines[-1] == "rule 'closed': 10 replicates at t = 6 of 6"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate tac", "no rule to evaluate"),
        ("evaluate tac --rule feedbak", "Did you mean 'feedback'"),
        ("evaluate tac --rule E=0,5", "decimal point"),
        ("evaluate tac --rule e=1", "Did you mean 'E'"),
        ("evaluate tac --rule lost.json", "Cannot read"),
        ("evaluate tac --rule feedback", "--ignore CONSTRAINT"),
        ("evaluate tac --rule feedback --ignore quote", "Did you mean 'quota'"),
        ("evaluate tac --rule E=1 --seed -1", "seed must be"),
        ("feedback tac --cover x=1", "STATE=LOW:HIGH"),
        ("simulate tac --control E=1 --tol 0", "above zero"),
    ],
)
def test_bad_input(line, message, capfd):
    assert main(line.split()) == 2
    assert message in capfd.readouterr().err
