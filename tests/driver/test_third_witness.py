"""The textbook sweep in the cross-check, on the command line, and in the picture of convergence."""

import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from known import bryson_denham
from ocfish.problems import get

import ocfish as oc
from ocfish.cli import main
from ocfish.present.data import crosscheck_data
from ocfish.results.curves import Curves


@cache
def clark():
    return oc.crosscheck(get("clark"), search="local", textbook=True)


def with_third(monkeypatch, third):
    """The cross-check of `clark`, with this solution or error in the place of the textbook sweep's."""
    answers = {"direct": clark().direct, "sweep": clark().sweep, "textbook": third}

    def solve(problem, method, *args, **options):
        if isinstance(answers[method], Exception):
            raise answers[method]
        return answers[method]

    monkeypatch.setattr(sys.modules[oc.crosscheck.__module__], "solve", solve)
    return oc.crosscheck(get("clark"), textbook=True)


def failed(check):
    return [d.name for d in check.differences if not d.passed]


@pytest.mark.slow
def test_three_witnesses_each_at_its_own_tolerance():
    check = clark()
    assert check.passed and check.textbook_certificate.passed
    assert (check.direct.tol, check.textbook.tol) == (1e-6, 1e-4)
    allowed = {d.name: d.threshold for d in check.differences}
    assert (allowed["objective"], allowed["textbook objective"]) == pytest.approx((2e-6, 2e-4))
    assert allowed["textbook costates"] == allowed["textbook switching functions"] == pytest.approx(0.1)
    assert "Result direct sweep textbook" in " ".join(str(check).split())
    assert "All three" in check._repr_html_()


def test_a_lead_within_its_tolerance_does_not_make_it_the_better(monkeypatch):
    def leading(by):
        return with_third(
            monkeypatch, replace(clark().textbook, objective=clark().direct.objective * (1 + by))
        )

    close, far = leading(5e-5), leading(1e-2)
    assert close.passed and close.better.method != "textbook"
    assert failed(far) == ["textbook objective"] and far.better is far.textbook
    assert "is better" in " ".join(far.notes)


@pytest.mark.parametrize(("column", "name"), [(0, "costates"), (1, "switching functions")])
def test_a_wrong_multiplier_fails_the_check(monkeypatch, column, name):
    third = clark().textbook
    values = third.duals.curves.values.copy()
    values[:, :, column] -= 2 * np.abs(values[:, :, column]).max()
    check = with_third(
        monkeypatch, replace(third, duals=replace(third.duals, curves=Curves(third.curves.edges, values)))
    )
    assert not check.passed and failed(check) == [f"textbook {name}"]


@pytest.mark.parametrize("attempted", [True, False])
def test_a_third_witness_that_does_not_converge_fails_the_check(monkeypatch, attempted):
    check = with_third(monkeypatch, oc.NotConverged("It stalled.", clark().textbook if attempted else None))
    assert failed(check) == ["textbook converged"] and "It stalled." in str(check)
    assert (check.textbook is not None) == attempted


@pytest.mark.slow
def test_a_feature_that_it_lacks_gives_a_note():
    check = oc.crosscheck(bryson_denham(), search="local", textbook=True)
    assert check.passed and check.textbook is None
    assert "left out, as it cannot handle path constraints" in check.notes[-1]
    assert "textbook" not in crosscheck_data(check)


def test_it_runs_only_when_asked():
    assert oc.crosscheck(get("food-chain"), search="local").textbook is None
    with pytest.raises(oc.ModelError, match="True or False"):
        oc.crosscheck(get("tac"), textbook="auto")


@pytest.mark.slow
@pytest.mark.parametrize("command", [["solve"], ["scan", "--grid", "p=600,601", "--workers", "1"]])
def test_the_command_line_chooses_the_relaxation(command, capfd):
    line = [*command, "clark", "--search", "local", "--tol", "1e-4", "--relaxation"]
    assert main([*line, "auto", "--method", "textbook"]) == 0
    assert main([*line, "auto"]) == main([*line, "2", "--method", "textbook"]) == 2
    assert "belong to method='textbook'" in capfd.readouterr().err


def test_the_plot_has_a_third_curve():
    from matplotlib import pyplot

    figure = clark().plot(["x"])
    pyplot.close(figure)
    assert [text.get_text() for text in figure.legends[0].texts][:3] == ["direct", "sweep", "textbook"]
    np.testing.assert_array_equal(figure.axes[0].lines[2].get_ydata(), clark().textbook["x"])


@pytest.mark.slow
def test_the_picture_of_convergence_draws_the_histories():
    with pytest.raises(oc.NotConverged) as caught:
        oc.solve(get("clark"), "textbook", search="local", grid=50)
    runs = {"Newton": clark().sweep, "auto": clark().textbook, "fixed": caught.value.solution}
    figure = oc.plot_convergence(runs, pyplot=False)
    for column, ax in enumerate(figure.axes[:2]):
        for line, run in zip(ax.lines, runs.values(), strict=True):
            np.testing.assert_allclose(line.get_ydata(), np.array(run.stats.history)[:, column], atol=1e-12)
    assert "fixed (not verified)" in [text.get_text() for text in figure.legends[0].texts]
    assert set(figure.axes[2].lines[-1].get_ydata()) == {0, 800_000}


def test_the_picture_refuses_what_it_cannot_draw():
    run = oc.simulate(get("clark"), {"E": 0})
    for arguments, words in (
        (([clark().sweep],), "dict"),
        (({"run": run},), "no history"),
        (({"Newton": clark().sweep}, "x"), "Unknown control"),
    ):
        with pytest.raises(oc.ModelError, match=words):
            oc.plot_convergence(*arguments, pyplot=False)
