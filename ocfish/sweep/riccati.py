"""The linearised optimality conditions, solved by elimination from the last interval to the first.

    [ H + diag   J^T  ] [ step of the unknowns    ]
    [ J         -1/rho] [ step of the multipliers ] = right-hand side

In this order an LU factorisation is Riccati's recursion. Solving with L is a backward pass for the
costates, and solving with U a forward pass under linear feedback, so unstable dynamics do no harm.
Delays, held controls and a free final time only add entries.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ocfish.arrays import Array
from ocfish.numerics.sparse import Matrix, Triplets
from ocfish.sweep.layout import Layout

_PER_UNKNOWN, _PER_ENTRY = 8_000, 700
"""Building the system costs about so many operations for each unknown and each entry of a Hessian."""
_DENSE_FROM = 45
"""The values of states per interval from which dense blocks are faster than a sparse LU."""
Solve = Callable[[Array], Array]
DIAGONAL, DYNAMICS, DECISIONS = range(3)
"""The kinds of block: uncoupled variables; states and then their costates; any other symmetric block."""


class Riccati:
    """The pattern of the system on one grid."""

    def __init__(self, layout: Layout) -> None:
        from scipy.sparse import csc_array

        n, total = layout.size, layout.size + layout.height
        self._columns, *self._blocks = _order(layout)
        self._dense = _dense(layout)
        # A state's pivot is in its own state equation, and a costate's in its adjoint equation.
        partner, states = np.arange(total), layout.states.ravel()
        if not self._dense:
            partner[states], partner[n + states] = n + states, states
        self._rows = partner[self._columns]
        self._column_of, self._row_of = np.argsort(self._columns), np.argsort(self._rows)
        self._decisions = self._column_of[partner == np.arange(total)]
        self._unknowns, self._negative = n, len(layout.constraints)

        # The system is spread.T @ middle @ spread, with the derivatives at the sites in the middle.
        inputs, both = len(layout.given), len(layout.given) + len(layout.cost)
        gather, scatter, linear = (part.entries for part in layout.entries)
        every, width = np.arange(total), both + total
        sides = []
        for position in (self._row_of, self._column_of):
            spread = Triplets()
            spread.add(gather[0], position[gather[1]], gather[2])
            spread.add(inputs + scatter[1], position[n + scatter[0]], scatter[2])
            spread.add(both + every, position)
            sides.append(spread.to_scipy(width, total))
        self._left, self._right = sides[0].T, sides[1].tocsc()
        pairs = [(both + every, both + every)]
        pairs += [(both + n + linear[0], both + linear[1]), (both + linear[1], both + n + linear[0])]
        for site, z, g in zip(layout.places, layout.inputs, layout.outputs, strict=True):
            first = (inputs + g[:, :, site.jacobian[0]], z[:, :, site.jacobian[1]])
            pairs += [(z[:, :, site.hessian[0]], z[:, :, site.hessian[1]]), first, first[::-1]]
        rows, columns = (np.concatenate([pair[i].ravel() for pair in pairs]) for i in (0, 1))
        self._middle = csc_array((np.arange(1.0, len(rows) + 1), (rows, columns)), shape=(width, width))
        self._source, self._linear = self._middle.data.astype(int) - 1, np.tile(linear[2], 2)

    def linearise(self, derivatives: list[dict[str, Array]], diagonal: Array) -> None:
        """Fill in the system. `diagonal` must be positive for every unknown."""
        parts = [d[name].ravel() for d in derivatives for name in ("hessian", "jacobian", "jacobian")]
        self._middle.data = np.concatenate([diagonal, self._linear, *parts])[self._source]
        self._system = system = self._left @ (self._middle @ self._right)
        system.sort_indices()
        system.data[~np.isfinite(system.data)] = 0  # such as the slope of a square root at a given 0
        columns = np.repeat(self._columns, np.diff(system.indptr))
        self._places = np.flatnonzero((self._rows[system.indices] == columns) & (columns < self._unknowns))
        self._damped, self._undamped = columns[self._places], system.data[self._places]

    def factor(self, damping: Array) -> Solve | None:
        """A solver of the system with more on its diagonal, or None if its solution is no minimum.

        By Sylvester's law it is one if the pivots of the controls, shifts, slacks and constraints hold
        one negative number per constraint. That is the Legendre-Clebsch and Jacobi test on the grid.
        """
        from scipy.sparse.linalg import splu

        system = self._system
        system.data[self._places] = self._undamped + damping[self._damped]
        if self._dense:
            solve, negative = factorise(system, *self._blocks)
        else:
            try:
                options = {"SymmetricMode": True, "Equil": False}
                lu = splu(system, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1, options=options)
            except RuntimeError:
                return None
            pivots = lu.U.diagonal()[lu.perm_c[self._decisions]]
            solve, negative = lu.solve, int(np.count_nonzero(~(pivots > 0)))
        if negative != self._negative:
            return None
        return lambda right: solve(right[self._rows])[self._column_of]


def operations(layout: Layout) -> float:
    """Roughly the operations of one factorisation: rows times the square of what they are coupled to."""
    model, edges = layout.model, layout.grid.edges
    memory = np.zeros(len(edges))
    for source in set(model.sources.tolist()):
        longest = model.lags[model.sources == source].max()
        memory += np.arange(len(edges)) - np.searchsorted(edges, edges - longest)
    coupled = memory * len(layout.rule.nodes) + (0 if _states_first(layout) else len(model.states))
    entries = layout.times.size * layout.sites.node.hessian.shape[1]
    overhead = _PER_UNKNOWN * layout.size + _PER_ENTRY * entries
    return float(layout.size / len(edges) * (coupled**2).sum() + overhead)


def _dense(layout: Layout) -> bool:
    return layout.local[0, 1:].size >= _DENSE_FROM and not _states_first(layout)


def _states_first(layout: Layout) -> bool:
    """Feedback couples all states. If they are many and the controls few, leave the controls to the end."""
    return layout.size - layout.states.size - len(layout.slacks) < 4 * (len(layout.model.states) - 10)


def _order(layout: Layout) -> tuple[Array, Array, Array]:
    """Unknowns and then multipliers, sorted by interval from the last, and by kind within an interval.

    Also returns the bounds and the kinds of the blocks that this order forms.
    """
    n, intervals = layout.size, len(layout.widths)
    interval, kind = np.full(n + layout.height, intervals), np.zeros(n + layout.height, dtype=int)
    each = np.arange(intervals)[:, None, None]

    def place(where: Array, at: Array | int, rank: int) -> None:
        """What spans several intervals waits for the earliest."""
        where, at = np.broadcast_arrays(where, at)
        np.minimum.at(interval, where.ravel(), at.ravel())
        kind[where] = rank

    place(n + layout.terminals, intervals, 1)
    place(n + layout.path_rows, layout.path_interval, 1)
    for offset, rank in ((0, 2), (n, 3)):
        place(offset + layout.local[:, 1:], each, rank)
        place(offset + layout.states[0], -1, rank)
    held = layout.model.holds > 0
    place(layout.controls[:, :, ~held], each, 4)
    place(n + layout.integrals[layout.model.integrals.rows(layout.middles)], each[:, 0], 5)
    place(layout.controls[:, :, held], each, 6)
    place(layout.shifts, layout.motion.first, 6)
    if _states_first(layout):
        interval[kind >= 4] -= intervals + 1
    if _dense(layout):
        interval[kind <= 1] = intervals
    order = np.lexsort((kind, -interval))
    interval, kind = interval[order], np.array([0, 1, 2, 2, 3, 3, 3])[kind[order]]
    starts = np.flatnonzero(np.append(True, (np.diff(interval) != 0) | (np.diff(kind) != 0)))
    kinds = np.array([DIAGONAL, DIAGONAL, DYNAMICS, DECISIONS])[kind[starts]]
    return order, np.append(starts, len(order)), kinds


def factorise(system: Matrix, bounds: Array, kinds: Array) -> tuple[Solve, int]:
    """A solver by frontal elimination, and the number of negative eigenvalues outside the dynamics' blocks.

    The symmetric system is eliminated in dense blocks. The front is the Schur complement on the variables
    that the eliminated ones touch; without delays, that is the Hessian of the value function.
    Block i spans `bounds[i]` to `bounds[i + 1]`. Diagonal blocks come first.
    """
    steps: list[tuple[slice, Array | slice, Solve, Matrix]] = []
    negative, offset, rest = 0, 0, system.T  # by symmetry, the same matrix stored by rows
    front, schur, place = np.empty(0, dtype=int), np.empty((0, 0)), np.empty(system.shape[0], dtype=int)
    for (start, stop), kind in zip(pairwise(bounds.tolist()), kinds.tolist(), strict=True):
        count = stop - start
        if kind == DIAGONAL:
            pivots, coupling = rest.diagonal()[:count], rest[:count, count:]
            gain = coupling.multiply(1 / pivots[:, None]).tocsr()
            rest, offset = rest[count:, count:] - coupling.T @ gain, stop
            steps.append((slice(start, stop), slice(stop, None), (1 / pivots).__mul__, gain))
            negative += int(np.count_nonzero(~(pivots > 0)))
            continue
        pointers = rest.indptr[start - offset : stop - offset + 1]
        rows = np.arange(count).repeat(np.diff(pointers))
        stored = slice(pointers[0], pointers[-1])
        columns, values = rest.indices[stored] + offset, rest.data[stored]
        ahead = columns >= start
        involved = np.unique(np.concatenate([np.arange(start, stop), front, columns[columns >= stop]]))
        place[involved] = np.arange(len(involved))
        if len(involved) == len(front):
            block = schur
        else:
            block = np.zeros((len(involved), len(involved)))
            block[np.ix_(place[front], place[front])] = schur
        block[rows[ahead], place[columns[ahead]]] += values[ahead]
        invert = _dynamics if kind == DYNAMICS else _symmetric
        solve, more = invert(block[:count, :count])
        coupling = block[:count, count:]
        gain = solve(coupling)
        front, schur = involved[count:], block[count:, count:] - coupling.T @ gain
        schur = (schur + schur.T) / 2
        steps.append((slice(start, stop), front, solve, gain))
        negative += more

    def substitute(right: Array) -> Array:
        found = right.copy()
        for own, others, solve, gain in steps:
            found[others] -= found[own] @ gain
            found[own] = solve(found[own])
        for own, others, _, gain in reversed(steps):
            found[own] -= gain @ found[others]
        return found

    return substitute, negative


def _dynamics(block: Array) -> tuple[Solve, int]:
    """The block is [[H, A'], [A, 0]], so only the Jacobian A of the state equations needs an inverse."""
    from scipy.linalg.lapack import dgetrf, dgetri

    half = len(block) // 2
    hessian = block[:half, :half].copy()
    inverse = dgetri(*dgetrf(block[half:, :half])[:2], lwork=64 * half)[0]

    def solve(right: Array) -> Array:
        states = inverse @ right[half:]
        return np.concatenate([states, inverse.T @ (right[:half] - hessian @ states)])

    return solve, 0


def _symmetric(block: Array) -> tuple[Solve, int]:
    """By Cholesky's method, or Bunch and Kaufman's, whose 2 by 2 pivots have an eigenvalue of each sign."""
    from scipy.linalg.lapack import dpotrf, dpotrs, dsytrf, dsytrs

    cholesky, failed = dpotrf(block)
    if not failed:
        return lambda right: dpotrs(cholesky, right)[0] if right.size else right, 0
    factors, swaps, _ = dsytrf(block)
    negative = np.count_nonzero(~(factors.diagonal()[swaps > 0] > 0)) + np.count_nonzero(swaps < 0) // 2
    return lambda right: dsytrs(factors, swaps, right)[0] if right.size else right, int(negative)
