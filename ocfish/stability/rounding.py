"""How much of a computed value may be rounding error: what "zero" means in any units."""

from __future__ import annotations

from functools import cache

import casadi as ca

UNDERFLOW = 1e-300
"""The error of an exponential, however small it is. It tells an underflow from a true zero."""


def rounding(expressions: ca.SX) -> ca.SX:
    """A first-order bound on each expression's error, in units of the machine epsilon.

    An input `a` has the error |a|. An operation `c = f(a, b)` has |c| + |df/da| e(a) + |df/db| e(b).
    """
    dense = ca.densify(expressions)
    roots = [dense.nz[i] for i in range(dense.nnz())]
    errors: dict[int, ca.SX] = {}
    stack: list[tuple[ca.SX, list[ca.SX] | None]] = [(root, None) for root in roots]
    while stack:
        node, parts = stack.pop()
        if (key := node.element_hash()) in errors:
            continue
        if parts is None and node.n_dep():
            parts = [node.dep(i) for i in range(node.n_dep())]
            stack += [(node, parts), *((part, None) for part in parts)]
        elif parts is None:
            errors[key] = ca.fabs(node)
        else:
            inherited = [errors[part.element_hash()] for part in parts]
            errors[key] = _rule(node.op(), len(parts)).call([*parts, *inherited])[0]
    return ca.vertcat(*(errors[root.element_hash()] for root in roots))


@cache
def _rule(operation: int, count: int) -> ca.Function:
    parts, errors = ([ca.SX.sym(name) for _ in range(count)] for name in "ae")
    value = ca.SX.unary(operation, *parts) if count == 1 else ca.SX.binary(operation, *parts)
    total = ca.fabs(value) + (UNDERFLOW if operation == ca.OP_EXP else 0)
    for part, error in zip(parts, errors, strict=True):
        # fmax drops the NaN of an infinite slope times an exact zero.
        total += ca.fmax(ca.fabs(ca.jacobian(value, part)) * error, 0)
    return ca.Function("rule", [*parts, *errors], [ca.densify(total)])
