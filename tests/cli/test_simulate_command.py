"""`ocfish simulate`."""

import json

import pytest

import ocfish as oc
from ocfish.cli import main


@pytest.mark.slow
def test_it_reports_broken_constraints_and_writes_files(tmp_path, capfd):
    assert (
        main(["simulate", "tac", "--control", "E=0", "--set", "x0=1e6", "--out", str(tmp_path), "--json"])
        == 0
    )
    report = json.loads(capfd.readouterr().out)
    assert (report["objective"], report["final_state"], report["broken"]) == (0, {"x": 1e6}, ["quota"])
    assert oc.load(tmp_path / "simulation.json").method == "simulation"


def test_it_replays_a_saved_policy_with_one_control_changed(tmp_path, capfd):
    oc.solve(oc.problems.get("food-chain-profit")).save(saved := tmp_path / "best.json")
    for more, objective in (([], 60.8525390071), (["--control", "e2=0"], 0)):
        assert main(["simulate", "food-chain-profit", "--replay", str(saved), "--json", *more]) == 0
        assert json.loads(capfd.readouterr().out)["objective"] == pytest.approx(objective, abs=1e-5)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("tac", 2, "--control E=VALUE"),
        ("tac --control e=1", 2, "Did you mean 'E'"),
        ("tac --control E=9e5", 2, "outside its bounds"),
        ("tac --control E", 2, "NAME=VALUE"),
        ("cost-delay --set tau=-1", 2, "must not be negative"),
        ("tac --control E=0 --set K=-1e5", 1, "'x' blows up near t = 0.088"),
    ],
)
def test_failures(line, status, message, capfd):
    assert main(["simulate", *line.split()]) == status
    assert message in capfd.readouterr().err
