"""A policy as plain data. policy-1.json is Reed's model over two steps, as format 1 saved it."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from results.handmade import holds_all

import ocfish as oc

SAMPLE = Path(__file__).with_name("policy-1.json")
KEPT = (2 * 0.95) ** 0.5 - 1
"""All is taken in the last step, so the first leaves the stock whose marginal growth is the interest."""


@pytest.fixture(scope="module")
def policy():
    return oc.load(SAMPLE)


def test_the_sample_of_format_1_loads_whole_and_saves_the_same(policy, tmp_path):
    assert policy.thresholds == pytest.approx([KEPT], rel=1e-3)
    assert policy.objective == pytest.approx(0.5 - KEPT + 0.95 * 2 * KEPT / (1 + KEPT), rel=1e-3)
    assert policy.at(t=1, x=0.3)["h"] == pytest.approx(0.3)
    assert policy.slope(x=1)["x"] == pytest.approx(1, rel=1e-2)
    assert "no catch below 0.378, then take all above it" in str(policy)
    pickle.loads(pickle.dumps(policy)).save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert holds_all(again["policy"], json.loads(SAMPLE.read_text())["policy"])
    assert again == json.loads(SAMPLE.with_name("policy-2.json").read_text())
    assert oc.load(SAMPLE.with_name("policy-2.json")).problem == policy.problem


def test_arrays_of_states_give_arrays(policy):
    x = np.array([[0.1, 0.5], [1, 2]])
    assert policy.at(x=x)["h"] == pytest.approx(np.maximum(x - KEPT, 0), abs=1e-3)
    assert policy.value(x=x).shape == (2, 2)
    assert isinstance(policy.value(x=1), float)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": 1e6}, r"'x' is 1e\+06, outside the range .* cover="),
        ({"x": [0.5, -0.1]}, "'x' is -0.1, outside"),
        ({"x": float("nan")}, "'x' is nan, outside"),
        ({"x": "many"}, "must be a number"),
        ({}, "Missing a value for state 'x'"),
        ({"x": 1, "y": 1}, "Unknown state 'y'"),
        ({"x": 1, "t": 2}, "whole number from 0 to 1"),
        ({"x": 1, "t": 0.5}, "whole number"),
        ({"x": 1, "t": [0, 1]}, "one number"),
    ],
)
def test_a_state_or_time_that_was_not_solved_is_an_error(policy, given, message):
    for read in (policy.at, policy.value, policy.slope):
        with pytest.raises(oc.ModelError, match=message):
            read(**given)


def places(data, path=()):
    yield path
    if isinstance(data, dict | list):
        for key in data if isinstance(data, dict) else range(min(len(data), 2)):
            yield from places(data[key], (*path, key))


@pytest.mark.slow
@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.sampled_from(list(places(json.loads(SAMPLE.read_text())))[1:]),
    st.sampled_from([None, -1, 0, 7, 1e300, "nan", "inf", "text", [], [[]], {}]),
)
def test_a_damaged_file_is_refused_or_still_usable(tmp_path_factory, path, value):
    part = content = json.loads(SAMPLE.read_text())
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    (file := tmp_path_factory.getbasetemp() / "damaged.json").write_text(json.dumps(content))
    try:
        loaded = oc.load(file)
    except oc.ModelError as error:
        assert "Cannot load" in str(error)
    else:
        assert np.isfinite(loaded.value(**{loaded.problem.states[0].name: loaded.initial[0]}))
