"""A saved solution comes back exactly, and a damaged file is refused with its reason."""

import dataclasses
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from results.handmade import approach, contested, holds_all, named, pulses, simulation, wreck

import ocfish as oc
from ocfish.results import storage
from ocfish.results.storage import load

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def contents(value):
    """Nested plain data in which NaN equals NaN, and 0.0 differs from -0.0."""
    if dataclasses.is_dataclass(value):
        return {f.name: contents(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        return value.shape, repr(value.tolist())
    return (type(value), [contents(v) for v in value]) if isinstance(value, tuple) else repr(value)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("storage") / "solution.json"


@pytest.fixture(scope="module")
def text(scratch):
    approach().save(scratch)
    return scratch.read_text()


def altered(text, place, value):
    content = parent = json.loads(text)
    for key in place[:-1]:
        parent = parent[key]
    if value is ...:
        del parent[place[-1]]
    else:
        parent[place[-1]] = value
    return json.dumps(content)


@pytest.mark.parametrize(
    "make", [approach, contested, pulses, simulation, wreck, lambda: named('鰯 "$\n', unit="m²")]
)
def test_round_trip_is_exact_and_strict(make, scratch):
    dataclasses.replace(make(), restart=object()).save(scratch)
    json.loads(scratch.read_bytes().decode("ascii"), parse_constant=pytest.fail)
    assert contents(load(scratch)) == contents(make())
    assert contents(pickle.loads(pickle.dumps(load(scratch)))) == contents(make())


@pytest.mark.slow
@settings(quick, max_examples=40)
@given(st.floats())
def test_every_float_survives(scratch, value):
    solution = dataclasses.replace(approach(), objective=value)
    solution.duals.integrals[0] = value
    solution.save(scratch)
    assert contents(load(scratch)) == contents(solution)


def test_format_1_stays_readable():
    best = load(Path(__file__).with_name("format-1.json"))
    assert best.objective == pytest.approx(139082443.905, rel=1e-6)
    assert best.shadow_price("quota") == pytest.approx(327.7940, rel=1e-4)
    assert best.costate("x")[0] == pytest.approx(70.9464, rel=1e-4)
    assert best.at(1)["x"] == pytest.approx(685747.1, rel=1e-5)
    assert best.arcs("E") == [("interior", 0, 1)]
    assert best.certificate.passed
    assert (best.optimality, best.rivals, best.stats.trace) == ("stationary", (), ())
    assert "stationary: the file predates the second-order check" in str(best)


def test_format_1_is_saved_again_whole(scratch):
    old = Path(__file__).with_name("format-1.json")
    load(old).save(scratch)
    before, after = (json.loads(path.read_text()) for path in (old, scratch))
    assert after["version"] == 3
    assert holds_all(after["solution"], before["solution"])


@pytest.mark.parametrize("version", [2, 3])
def test_later_formats_stay_readable(version):
    assert contents(load(Path(__file__).with_name(f"format-{version}.json"))) == contents(contested())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_saved_again_by_an_editor(encoding, scratch):
    solution = named("blåbær", unit="m²")
    solution.save(scratch)
    again = json.dumps(json.loads(scratch.read_text()), indent=2, sort_keys=True, ensure_ascii=False)
    scratch.write_bytes(again.replace("\n", "\r\n").replace(".0,", ",").encode(encoding))
    assert contents(load(scratch)) == contents(solution)


def test_truncated_anywhere(text, scratch):
    for end in [*range(1, len(text) - 2, 23), len(text) - 2]:
        scratch.write_text(text[:end])
        with pytest.raises(oc.ModelError, match="truncated"):
            load(scratch)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"t,x\n0,1\n", "not valid JSON"),
        (b"[1, 2]", "not a saved solution"),
        (b'{"objective": 1}', "not a saved solution"),
        (b'{"a": NaN}', "NaN is not valid JSON"),
        (b'{"a": 1, "a": 2}', "'a' appears twice"),
        (b"[" * 200_000, "nested too deeply"),
        (b"1" * 5000, "too many digits"),
        ('{"a": "m²"}'.encode("cp1252"), "needs saving as UTF-8"),
        (pickle.dumps({"format": "ocfish-solution"}), "not text"),
    ],
    ids=range(10),
)
def test_not_a_solution(data, message, scratch):
    scratch.write_bytes(data)
    with pytest.raises(oc.ModelError, match=f"solution.json.*{message}"):
        load(scratch)


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("version", 4, "version 4, from a newer ocfish"),
        ("version", "1", "version must be a whole number"),
        ("version", 0, "no format version 0"),
        ("solution.objective", ..., "lacks the key 'objective'"),
        ("solution.objective", "1,5", "solution.objective must be a floating-point number"),
        ("solution.objective", True, "solution.objective must be a floating-point number"),
        ("solution.objective", 10**400, "solution.objective must be a floating-point number"),
        ("solution.optimality", ..., "lacks the key 'optimality'"),
        ("solution.optimality", "best", "optimality is 'best', not one of global, local, stationary"),
        ("solution.evidence", None, "solution.evidence must be text"),
        ("solution.rivals", [1, "nan"], "rivals must be finite"),
        ("solution.rivals", [1, 2], "rivals must list the best first"),
        ("solution.stats.trace", [{"name": "a"}], r"trace\[0\] lacks the key 'size'"),
        (
            "solution.stats.trace",
            [{"name": "a", "size": 1, "iterations": -1, "outcome": "", "time": 0}],
            r"trace\[0\] has an impossible",
        ),
        ("solution.restart", {}, "unknown key 'restart'"),
        ("solution.problem.sense", 0, "sense is 0"),
        ("solution.problem.longest", 5, "does not fit the horizon"),
        ("solution.problem.outputs", [], r"curves.values has the shape \[3, 3, 3\]"),
        ("solution.problem.outputs", [{"name": "x"}], "share a name"),
        ("solution.problem.integrals", [], "duals.integrals has the shape"),
        ("solution.problem.parameters", [["q"]], "has 1 items, not 2"),
        ("solution.curves.edges.data", [0, 9, 1, 10], "must increase"),
        ("solution.curves.edges.data", [0, 1, None, 10], r"edges.data\[2\]"),
        ("solution.curves.values.shape", [3, 3, 4], "do not fill the shape"),
        ("solution.curves.values.shape", [10**9, 10**9, 10**9], "impossible shape"),
        ("solution.duals.curves.edges.data", [0, 1, 9, 11], "end at different times"),
        ("solution.structure", [[], []], "one list of arcs for each control"),
        ("solution.structure", [[{"kind": "odd", "start": 0, "end": 1}]], "'odd' is not a kind of arc"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_damage_is_located(place, value, message, text, scratch):
    scratch.write_text(altered(text, place.split("."), value))
    with pytest.raises(oc.ModelError, match=message):
        load(scratch)


def places(node, place=()):
    children = node.items() if isinstance(node, dict) else enumerate(node[:3]) if type(node) is list else ()
    for key, child in children:
        yield (*place, key)
        yield from places(child, (*place, key))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value")
@quick
@given(st.data(), st.sampled_from([..., None, True, -1, 0, 3, 1e300, "nan", "-inf", "", [], [[]], {}]))
def test_any_damage_is_refused_or_leaves_a_usable_solution(text, scratch, data, value):
    scratch.write_text(altered(text, data.draw(st.sampled_from(list(places(json.loads(text))))), value))
    try:
        solution = load(scratch)
    except oc.ModelError as error:
        assert str(scratch) in str(error)
    else:
        assert "Objective" in str(solution)
        assert all(len(solution[name]) == len(solution.t) for name in solution.names)


def test_size_limit_holds_both_ways(text, scratch, monkeypatch):
    scratch.write_text(text)
    monkeypatch.setattr(storage, "MAX_BYTES", 1000)
    with pytest.raises(oc.ModelError, match="larger than the limit of 1,000 bytes"):
        load(scratch)
    with pytest.raises(oc.ModelError, match="would exceed 1,000 bytes"):
        pulses().save(scratch)
    assert scratch.read_text() == text


def test_missing_file_and_folder(tmp_path):
    for path in (tmp_path / "absent.json", tmp_path):
        with pytest.raises(oc.ModelError, match="Cannot read"):
            load(path)


@pytest.mark.slow
def test_results_need_neither_casadi_nor_the_display():
    # The bare package stands in for `ocfish/__init__.py`, which imports the model builder.
    code = f"""
import sys, types
sys.modules["ocfish"] = package = types.ModuleType("ocfish")
package.__path__ = {list(oc.__path__)!r}
import ocfish.results.storage, ocfish.results.crosscheck
print([m for m in ("casadi", "ocfish.present", "matplotlib") if m in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert done.stdout == "[]\n", done.stderr
