"""The `analyze` command."""

import json

import pytest

from ocfish.cli import main


@pytest.mark.slow
def test_everything_as_json_and_files(capfd, tmp_path):
    line = "analyze warming --set p=0.55 --control m1=3.7625 --vary p=0.5:0.8 --effort v --stock u --json"
    assert main([*line.split(), "--out", str(tmp_path)]) == 0
    data = json.loads(capfd.readouterr().out, parse_constant=pytest.fail)
    assert [each["stable"] for each in data["equilibria"]] == [False, True, False]
    assert data["equilibria"][0]["eigenvalues"][1] == pytest.approx([-0.875, 0])
    assert [(b["kind"], round(b["value"], 7)) for b in data["bifurcations"]] == [("hopf", 0.664584)]
    assert data["reference_points"]["msy"]["catch"] == pytest.approx(0.1224536, abs=5e-8)
    written = {path.name for path in tmp_path.iterdir()}
    assert written >= {"analysis.txt", "analysis.json", "phase.png", "bifurcations.png", "yield.pdf"}
    assert len(data["files"]) == len(written)


@pytest.mark.slow
def test_a_varied_control_needs_no_value(capfd):
    assert main(["analyze", "two-zone", "--vary", "u=0.6:1"]) == 0
    assert capfd.readouterr().out == "Bifurcations for u from 0.6 to 1\n  fold at u = 0.625: n = 10, E = 18\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("two-zone", "--control u=VALUE"),
        ("two-zone --control U=1", "Did you mean 'u'"),
        ("two-zone --vary u=1", "NAME=LOW:HIGH"),
        ("two-zone --vary u=1:0", "reversed"),
        ("two-zone --control u=1 --stock n", "--effort"),
        ("cost-delay --vary tau=-1:1", "must not be negative"),
        ("cost-delay --vary tao=0:1", "Did you mean 'tau'"),
    ],
)
def test_bad_input(capfd, line, message):
    assert main(["analyze", *line.split()]) == 2
    assert message in capfd.readouterr().err
