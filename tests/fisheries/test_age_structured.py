"""The ready-made fishery with age classes, against the same models written out and against simulation."""

import math
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas
import pytest

import ocfish as oc
from benchmarks.cases import CASES
from benchmarks.cases.age_structured import ARCTIC_COD, HERRING

TABLE = Path(__file__).parents[2] / "docs" / "cod.csv"
CURVES = {"beverton-holt": (400, 200), "ricker": (1.7, 1 / 549), "hockey-stick": (1.2, 250)}


def cod(table=TABLE, recruitment="ricker", **options):
    alpha, beta = CURVES[recruitment]
    return oc.age_structured(table, recruitment, alpha=alpha, beta=beta, **options)


@pytest.mark.slow
def test_the_rule_on_change_and_the_floor():
    rules = {"floor": 460e6, "max_change": 0.15, "last_catch": 600e6, "max_mortality": 1.5}
    problem = oc.age_structured(
        asdict(ARCTIC_COD),
        alpha=8e8,
        beta=2e8,
        price=12,
        cost=4e9,
        steps=50,
        discount=math.log(1.05),
        **rules,
    )
    found, written_out = (oc.solve(each, search="local") for each in (problem, CASES["nea_tac15"].build()))
    assert found.objective == pytest.approx(written_out.objective, rel=1e-6)
    assert CASES["nea_tac15"].accepts(found.objective)


def test_a_hockey_stick_and_a_falling_price():
    market = {
        "price": 0.35,
        "price_slope": 2e-10,
        "cost": 20e6,
        "max_mortality": 1,
        "discount": math.log(1.05),
    }
    problem = oc.age_structured(
        asdict(HERRING), "hockey-stick", alpha=15e9 / 430e6, beta=430e6, steps=50, **market
    )
    assert oc.solve(problem, search="local").objective == pytest.approx(CASES["herring_hockey"].reference)


@pytest.mark.parametrize(
    ("recruitment", "options"),
    [("ricker", {}), ("beverton-holt", {"lag": 3}), ("hockey-stick", {"plus_group": False})],
)
def test_msy_is_the_greatest_catch_that_lasts(recruitment, options):
    problem = cod(recruitment=recruitment, steps=300, **options)
    F, spawners, catch = problem.msy()
    lower, at, higher = (oc.simulate(problem, {"F": share * F}).at(299) for share in (0.9, 1, 1.1))
    assert (at["ssb"], at["catch"]) == pytest.approx((spawners, catch), rel=1e-5)
    assert max(lower["catch"], higher["catch"]) < catch


def test_a_file_and_a_data_frame_agree():
    assert cod(pandas.read_csv(TABLE)).values == cod().values
    assert cod().values["weight[7]"] == 3.6


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("0.36,", "36,", r"row 4, column 4 \('maturity'\): it is a share"),
        ("\n5,", "\n6,", "row 6, column 1.*ages must rise by 1"),
        ("weight", "mass", "no column 'weight'"),
        ("0.79", "", "row 5, column 3"),
    ],
)
def test_a_fault_in_the_table_is_placed(old, new, words, tmp_path):
    (tmp_path / "cod.csv").write_text(TABLE.read_text().replace(old, new))
    with pytest.raises(oc.ModelError, match=words):
        cod(tmp_path / "cod.csv")


def test_plots_show_years_a_floor_and_a_heat_map():
    problem = cod(steps=10, floor=100, origin=2025, units={"ssb": "kt"})
    run = oc.simulate(problem, {"F": 0.2})
    numbers, spawners = run.plot(["N", "ssb"]).axes[:2]
    assert np.asarray(numbers.collections[0].get_array()) == pytest.approx(run["N"][:-1].T)
    assert spawners.lines[0].get_xdata()[[0, -1]].tolist() == [2025, 2035]
    assert (spawners.get_ylabel(), spawners.lines[1].get_ydata()[0]) == ("ssb [kt]", 100)
    _, mortality = oc.plot_status(problem, run, pyplot=False).axes
    assert mortality.lines[0].get_ydata()[0] == pytest.approx(0.2 / problem.msy()[0])


def test_a_held_control_is_listed_by_year():
    problem = oc.schaefer(1, 1, 1, 1, 0.1, hold=1, horizon=3, origin=2025, units={"E": "trips"})
    text = str(oc.simulate(problem, {"E": lambda t: 0.1 + 0.1 * t}))
    assert "0.1 trips from 2025,\n  0.2 trips from 2026,\n  0.3 trips from 2027." in text
