"""Save a solution or a policy as versioned JSON, and load it again, unless its parts do not fit together."""

from __future__ import annotations

import json
import math
from dataclasses import replace
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from ocfish.arrays import Array
from ocfish.errors import ModelError
from ocfish.files import PathLike, read_text, write_text
from ocfish.results.codec import Malformed, decode, encode, require
from ocfish.results.curves import Curves
from ocfish.results.panels import Table
from ocfish.results.policy import KINDS, Policy
from ocfish.results.records import Description, Quantity
from ocfish.results.solution import Solution
from ocfish.roles import Role

FORMAT = "ocfish-solution"
VERSION = 3
POLICY_FORMAT = "ocfish-policy"
POLICY_VERSION = 2
MAX_BYTES = 500_000_000
_MAX_POINTS = 200
_ARC_KINDS = ("lower", "upper", "interior", "singular", "boundary")
_OPTIMALITIES = ("global", "local", "stationary")
_FORMAT_1 = {
    "optimality": "stationary",
    "evidence": "the file predates the second-order check and the search for better optima",
    "rivals": [],
}
"""The keys that format 2 added, as they are read from a file of format 1."""
_MOST_STATES = 3
_HIGHEST_DEGREE = 12
"""A policy that `feedback` made is within these two."""


def save(solution: Solution, path: PathLike) -> None:
    _write({"format": FORMAT, "version": VERSION, "solution": encode(solution, Solution)}, path)


def save_policy(policy: Policy, path: PathLike) -> None:
    _write({"format": POLICY_FORMAT, "version": POLICY_VERSION, "policy": encode(policy, Policy)}, path)


def _write(content: dict[str, Any], path: PathLike) -> None:
    # Plain ASCII, so that it survives being saved again in any code page.
    text = json.dumps(content, allow_nan=False, separators=(",", ":")) + "\n"
    if len(text) > MAX_BYTES:
        advice = "Use to_csv instead." if "solution" in content else "Solve it with a looser tol."
        raise ModelError(f"Cannot write {path}: it would exceed {MAX_BYTES:,} bytes. {advice}")
    write_text(path, text)


def load(path: PathLike) -> Any:
    """The `Solution` or `Policy` that its `save(path)` wrote. It needs no model, and runs no code.

    Parameters
    ----------
    path
        The JSON file.
    """
    text = read_text(path, MAX_BYTES)
    kind = "solution"
    try:
        content = _parse(text)
        if isinstance(content, dict) and content.get("format") == POLICY_FORMAT:
            kind = "policy"
            has_roles = _version(content, POLICY_VERSION, path) >= 2
            _check_policy(result := decode(content.get(kind), Policy, kind))
        else:
            _check_solution(result := decode(_unwrap(content, path), Solution, kind))
            has_roles = content["version"] >= 3
    except Malformed as error:
        raise ModelError(f"Cannot load {path}: {error}. Write it again with {kind}.save.") from None
    return result if has_roles else _with_roles(result)


def _with_roles(result: Any) -> Any:
    """Earlier formats have no roles, which show only in the names that those releases made."""
    about: Description = result.problem
    made = {f"bounds on {q.name}": (Role.BOUNDS, q.name) for q in about.states}
    for q in (*about.states, *about.controls):
        made |= {f"{side} on {q.name}": (side, q.name) for side in (Role.LOWER, Role.UPPER)}
    made |= {f"{q.name} (last step)": (Role.LAST_STEP, q.name) for q in about.paths}

    def marked(rows: tuple[Quantity, ...]) -> tuple[Quantity, ...]:
        return tuple(
            replace(q, role=made[q.name][0], owner=made[q.name][1]) if q.name in made else q for q in rows
        )

    result = replace(
        result, problem=replace(about, paths=marked(about.paths), terminals=marked(about.terminals))
    )
    if isinstance(result, Solution) and result.auxiliary is not None:
        result = replace(result, auxiliary=_with_roles(result.auxiliary))
    return result


def _parse(text: str) -> Any:
    if not text.strip():
        raise Malformed("the file is empty")
    try:
        return json.loads(text, object_pairs_hook=_unique, parse_constant=_refuse)
    except json.JSONDecodeError as error:
        cut = text.lstrip().startswith("{") and text.count("{") > text.count("}")
        fault = "it is truncated" if cut else "it is not valid JSON"
        raise Malformed(f"{fault} (line {error.lineno}, column {error.colno}: {error.msg})") from None
    except RecursionError:
        raise Malformed("it is nested too deeply") from None
    except ValueError:
        raise Malformed("it holds a number with too many digits") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise Malformed(f"the key {key[:40]!r} appears twice in one object")
        found[key] = value
    return found


def _refuse(token: str) -> NoReturn:
    raise Malformed(f"{token} is not valid JSON")


def _version(content: dict[str, Any], newest: int, path: PathLike) -> int:
    version: int = decode(content.get("version"), int, "version")
    if version > newest:
        raise ModelError(
            f"Cannot load {path}: it has format version {version}, from a newer ocfish. "
            f"This one reads up to version {newest}. Upgrade ocfish."
        )
    require(version >= 1, f"there is no format version {version}")
    return version


def _unwrap(content: Any, path: PathLike) -> Any:
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise Malformed(f'it is not a saved solution, which has "format": "{FORMAT}"')
    version = _version(content, VERSION, path)
    solution = content.get("solution")
    if not isinstance(solution, dict):
        return solution  # for `decode` to refuse
    if version == 1:
        return solution | _FORMAT_1
    for key in _FORMAT_1:
        require(key in solution, f"solution lacks the key {key!r}")
    return solution


def _check_solution(solution: Solution) -> None:
    """Refuse parts that do not fit together, which would otherwise be misread or fail much later."""
    about, duals, names = solution.problem, solution.duals, solution.names
    controls, paths = len(about.controls), len(about.paths)
    require(bool(about.states), "the problem has no state")
    require(len(set(names)) == len(names), "two states, controls or outputs share a name")
    require(about.sense in (1, -1), f"the sense is {about.sense}, not 1 or -1")
    require(0 <= about.discount < np.inf, f"the discount rate is {about.discount}")
    require(len(about.holds) == controls, "there is not one hold for each control")
    for q in (*about.states, *about.controls, *about.integrals, *about.terminals, *about.paths):
        require(q.lower <= q.upper, f"the bounds of {q.name!r} are crossed")
    for q in about.paths:
        require(not q.role.is_bound or q.owner in names, f"{q.name!r} bounds no state or control")
    _check_curves(solution.curves, len(names), about.discrete, "solution.curves")
    end = solution.final_time
    shortest = 0 if about.shortest == np.inf else about.shortest
    fits = shortest * (1 - 1e-6) <= end <= about.longest * (1 + 1e-6)
    require(fits, f"the curves end at {end:g}, which does not fit the horizon")
    require(len(solution.structure) in (0, controls), "there is not one list of arcs for each control")
    for arc in (arc for arcs in solution.structure for arc in arcs):
        require(arc.kind in _ARC_KINDS, f"{arc.kind[:40]!r} is not a kind of arc")
        require(0 <= arc.start <= arc.end, f"an arc runs from {arc.start:g} to {arc.end:g}")
    require(set(about.decisions) <= {q.name for q in about.controls}, "a decision is not among the controls")
    require(about.origin is None or bool(np.isfinite(about.origin)), f"the origin is {about.origin}")
    _check_evidence(solution)
    if solution.auxiliary is not None:
        require(solution.auxiliary.auxiliary is None, "solution.auxiliary has an auxiliary of its own")
        _check_solution(solution.auxiliary)
    if duals is not None:
        columns = len(about.states) + controls + paths
        _check_curves(duals.curves, columns, about.discrete, "solution.duals.curves")
        together = np.isclose(duals.curves.edges[-1], solution.curves.edges[-1], rtol=1e-9, atol=0)
        require(bool(together), "the multipliers and the states end at different times")
        _check_shape(duals.jumps, (len(duals.curves.edges), paths), "solution.duals.jumps")
        for kind in ("integrals", "terminals", "paths"):
            _check_shape(getattr(duals, kind), (len(getattr(about, kind)),), f"solution.duals.{kind}")


def _check_evidence(solution: Solution) -> None:
    word, rivals = solution.optimality, solution.problem.sense * np.array(solution.rivals)
    require(word in _OPTIMALITIES, f"the optimality is {word[:40]!r}, not one of {', '.join(_OPTIMALITIES)}")
    require(bool(np.isfinite(rivals).all()), "solution.rivals must be finite")
    require(bool((rivals[1:] <= rivals[:-1]).all()), "solution.rivals must list the best first")
    for i, stage in enumerate(solution.stats.trace):
        counted = stage.size >= 0 and stage.iterations >= 0 and 0 <= stage.time < np.inf
        require(counted, f"solution.stats.trace[{i}] has an impossible size, count or time")


def _check_curves(curves: Curves, columns: int, discrete: bool, where: str) -> None:
    edges, values = curves.edges, curves.values
    require(edges.ndim == 1 and len(edges) > 1 + discrete, f"{where}.edges lists too few times")
    rising = np.isfinite(edges).all() and edges[0] == 0 and edges[-1] > 0 and (np.diff(edges) >= 0).all()
    require(bool(rising), f"{where}.edges must increase from 0")
    if discrete:
        require(np.array_equal(edges, np.arange(len(edges))), f"{where}.edges must count the steps")
    points = values.shape[1] if values.ndim == 3 and not discrete else 1
    require(1 <= points <= _MAX_POINTS, f"{where}.values has {points} points on each piece")
    _check_shape(values, (len(edges) - 1, points, columns), f"{where}.values")


def _check_shape(array: Array, shape: tuple[int, ...], where: str) -> None:
    fault = f"{where} has the shape {list(array.shape)}, but the rest of the file needs {list(shape)}"
    require(array.shape == shape, fault)


def _check_policy(policy: Policy) -> None:
    about, count = policy.problem, len(policy.problem.states)
    require(1 <= count <= _MOST_STATES and bool(about.controls), "the problem has no place for a policy")
    for name in ("initial", "lower", "upper", "usual"):
        own = getattr(policy, name)
        require(len(own) == count and bool(np.isfinite(own).all()), f"policy.{name} does not fit the states")
    within = all(a <= x <= b for a, x, b in zip(policy.lower, policy.initial, policy.upper, strict=True))
    require(within, "the initial states are outside the solved range")
    require("controls" in policy.errors, "policy.error_parts lacks the error of the controls")
    times = [snapshot.t for snapshot in policy.snapshots]
    require(times[:1] == [0] and all(a < b for a, b in pairwise(times)), "the times must increase from 0")
    last = 0 if about.longest == math.inf else about.longest - about.discrete
    whole = times[-1] == last and (not about.discrete or len(times) == last + 1)
    require(whole, "the times do not fit the horizon")
    for k, snapshot in enumerate(policy.snapshots):
        where = f"policy.snapshots[{k}]"
        _check_table(policy, snapshot.value, 1, f"{where}.value")
        _check_table(policy, snapshot.controls, len(about.controls), f"{where}.controls")
        require(bool(snapshot.bands) == (count == 1), f"{where}.bands does not fit the states")
        for band in snapshot.bands:
            known = len(band.kinds) == len(about.controls) and set(band.kinds) <= set(KINDS)
            inside = policy.lower[0] <= band.start <= band.end <= policy.upper[0]
            require(known and inside, f"{where}.bands has an impossible band")


def _check_table(policy: Policy, table: Table, columns: int, where: str) -> None:
    require(len(table.axes) == len(policy.lower), f"{where} has not one axis for each state")
    for axis, lower, upper in zip(table.axes, policy.lower, policy.upper, strict=True):
        edges = axis.edges
        rising = (
            edges.ndim == 1 and len(edges) > 1 and np.isfinite(edges).all() and (np.diff(edges) > 0).all()
        )
        require(bool(rising), f"the edges of {where} must increase")
        require(bool(edges[0] <= lower and upper <= edges[-1]), f"{where} does not span the solved range")
        require(
            axis.shift is None or 0 < edges[0] + axis.shift < math.inf, f"{where} has an impossible shift"
        )
        require(1 <= axis.degree <= _HIGHEST_DEGREE, f"{where} has the degree {axis.degree}")
        require(all(0 <= j < len(edges) - 1 for j in axis.straight), f"{where} names a panel that it lacks")
    fits = table.values.shape == (math.prod(table.shape), columns) and np.isfinite(table.values).all()
    require(bool(fits), f"{where}.values does not have a finite number for each node")
