"""The formulas against CasADi's derivatives, certified solutions and the closed forms of the papers."""

import math
import random
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
import sympy as sp
from ocfish.problems import tac, warming

import ocfish as oc


def value(conditions, expr, values):
    known = {conditions.symbols[name]: v for name, v in values.items() if name in conditions.symbols}
    used = sorted(expr.free_symbols, key=str)
    return sp.lambdify(used, expr, ["scipy", "numpy"], dummify=True)(*(known[symbol] for symbol in used))


def random_formula(pick, leaves, depth):
    if depth == 0:
        return pick.choice([*leaves, *leaves, ca.SX(round(pick.uniform(0.1, 2), 2)), ca.SX(pick.random())])
    a, b = (random_formula(pick, leaves, pick.choice([depth - 1, depth // 2])) for _ in range(2))
    forms = [
        *(a + b, a - b, a * b, a - a * b, a / (1 + b**2), -a, a * (1 - a / 3), (1 + a**2) ** b, a**3),
        *(ca.exp(-(a**2)), ca.log(1 + a**2), ca.sqrt(1 + a**2), ca.sin(a), ca.tanh(a), ca.atan2(a, 2 + b**2)),
        *(ca.fmin(a, b + 0.01), ca.fmax(a, 0.7), ca.fabs(a - 0.9), ca.if_else(a > 0.8, a * b, b - a)),
        *(ca.erf(a), ca.expm1(a), ca.hypot(a, 1), ca.fmod(a - 1, 0.37), ca.copysign(a, b - 0.77)),
        ca.if_else(ca.logic_and(a < 1.2, b > 0.31), a, 0),
    ]
    leaves.append(pick.choice(forms))  # later parts share it
    return leaves[-1]


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(s, marks=pytest.mark.slow) for s in range(4, 16))]
)
def test_derivatives_equal_casadis(seed):
    pick, discrete, present = random.Random(seed), seed % 2 == 0, seed % 3 == 0
    problem = oc.Problem("random", discount=0.1, **{"steps" if discrete else "horizon": 5})
    x, y, u = problem.state("x", initial=1), problem.state("y", initial=1), problem.control("u")
    symbols = [ca.SX(s) for s in (problem.t, x, y, u, problem.parameter("a", 0.5))]
    leaves = list(symbols)
    leaves.append(ca.SX(problem.output("named", random_formula(pick, leaves, 2))))
    f, g, payoff, quota, limit = (random_formula(pick, leaves, 2) for _ in range(5))
    problem.dynamics(x=f, y=g)
    problem.maximize(payoff)
    problem.integral("quota", quota, upper=1)
    problem.path("limit", limit, upper=1)

    names = ["lambda_x", "lambda_y", "mu_quota", "eta_limit"]
    lx, ly, mu, eta = duals = [ca.SX.sym(name) for name in names]
    weight, step = ca.exp(-0.1 * symbols[0]), math.exp(-0.1) if discrete and not present else 1
    rest = step * (lx * f + ly * g) - eta * limit
    H = weight * payoff - mu * quota + rest if present else payoff - mu * quota / weight + rest
    slope = ca.gradient(H, symbols[1])
    adjoint = slope if discrete else 0.1 * lx * (not present) - slope
    exact = ca.Function("exact", symbols + duals, [H, adjoint, ca.gradient(H, symbols[3])])

    c = oc.pontryagin(problem, present=present)
    for _ in range(3):
        point = {name: pick.uniform(0.1, 1.5) for name in ["t", "x", "y", "u", "a", *names]}
        numbers = {c.symbols[name]: sp.Float(v) for name, v in (point | {"discount": 0.1}).items()}
        ours = [float(e.xreplace(numbers)) for e in (c.hamiltonian, c.adjoint["x"], c.switching["u"])]
        assert ours == pytest.approx([float(v) for v in exact(*point.values())], rel=1e-9, abs=1e-11)


def fishery(discrete, feature):
    problem = oc.Problem(feature, discount=0.08, **{"steps" if discrete else "horizon": 8})
    r, tau = problem.parameters(r=0.8, tau=2)
    x = problem.state("x", initial=0.7)
    E = problem.control("E", lower=0, upper=0.4 * x if feature == "moving bound" else 1, history=0.2)
    price = problem.series("price", [0, 4, 8], [1, 1.4, 0.9])
    parents = problem.delayed(x, tau) if feature == "delays" else x
    catch = problem.output("catch", E * x)
    problem.dynamics(x=discrete * x + r * parents / (1 + parents) - 0.3 * x - catch)
    crowding = E * problem.delayed(E, 1) if feature == "delays" else 0
    problem.maximize(price * catch - 0.5 * E**2 - 0.1 * crowding, terminal=0.2 * ca.sqrt(x))
    if feature == "constraints":
        problem.integral("quota", catch, upper=1.2)
        problem.terminal("legacy", x, lower=0.8)
    if feature == "floor":
        problem.path("floor", x, lower=0.6)
    return problem


def along(c, problem, best, t):
    """The value of each symbol at these times, those of delayed and advanced values too."""
    about, values = best.problem, {**problem.values, "discount": problem.discount, "t": t}
    duals = lambda times: best.duals.curves(np.clip(times, 0, best.final_time))  # noqa: E731
    for shift, suffix in {0: "", -2: "(t-tau)", 2: "(t+tau)", -1: "(t-1)", 1: "(t+1)"}.items():
        then = t + shift
        moves = best.at(np.clip(then, 0, best.final_time))
        values |= {"x" + suffix: moves["x"], "E" + suffix: np.where(then < 0, 0.2, moves["E"])}
        values["price" + suffix] = np.interp(then, [0, 4, 8], [1, 1.4, 0.9])
        name = {2: "lambda_x(t+tau+1)", 1: "lambda_x(t+2)"}.get(shift) if about.discrete else None
        values[name or "lambda_x" + suffix] = duals(then + about.discrete)[:, 0]
    values |= {"mu_quota": 0, "nu_legacy": 0, "eta_floor": duals(t)[:, -1], "eta_E_max": duals(t)[:, -1]}
    if about.integrals:
        values |= {"mu_quota": best.shadow_price("quota"), "nu_legacy": best.shadow_price("legacy")}
    return values, duals


@pytest.mark.slow
@pytest.mark.parametrize(
    ("discrete", "feature"),
    [(d, f) for d in (False, True) for f in ("constraints", "delays", "moving bound")] + [(True, "floor")],
)
def test_conditions_hold_along_a_certified_solution(discrete, feature):
    problem = fishery(discrete, feature)
    best, c = oc.solve(problem, tol=1e-9, search="local"), oc.pontryagin(problem)
    t = np.arange(8.0) + (0 if discrete else 0.37)
    values, duals = along(c, problem, best, t)
    rate = duals(t)[:, 0] if discrete else (duals(t + 1e-5) - duals(t - 1e-5))[:, 0] / 2e-5
    assert value(c, c.adjoint["x"], values) == pytest.approx(rate, abs=2e-4)
    assert value(c, c.switching["E"], values) == pytest.approx(duals(t)[:, 1], abs=1e-5)
    assert value(c, c.control["E"], values) == pytest.approx(values["E"], abs=2e-4)
    final, _ = along(c, problem, best, np.array([8.0]))
    assert value(c, c.transversality["x"], final) == pytest.approx(best.costate("x")[-1], abs=1e-5)


@pytest.mark.slow
def test_the_condition_of_a_free_final_time():
    problem = oc.Problem("pond", horizon=(1, 30), discount=0.1)
    w, feed = problem.state("w", initial=0.1), problem.control("feed", lower=0)
    problem.dynamics(w=feed * (1 - w))
    problem.maximize(-(feed**2), terminal=(3 + 0.05 * problem.t) * w)
    best, c = oc.solve(problem, tol=1e-9, search="local"), oc.pontryagin(problem)
    end = best.at(best.final_time) | {
        "t": best.final_time,
        "discount": 0.1,
        "lambda_w": best.costate("w")[-1],
    }
    assert 1 < best.final_time < 30
    assert value(c, c.final_time, end) == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
def test_clarks_golden_rule():
    problem = oc.problems.get("clark")
    c, (x, E) = oc.pontryagin(problem), tac.golden_rule(problem)
    values = {**problem.values, "discount": 0.15, "x": x}
    arc = c.singular["E"]
    assert (x, E) == pytest.approx((554654.2626, 351328.3039))
    assert arc.order == 1
    assert value(c, arc.control, values) == pytest.approx(E)
    assert value(c, arc.kelley, values)
    below, above = (value(c, c.golden_rule, values | {"x": x + gap}) for gap in (-0.01, 0.01))
    assert below * above < 0
    assert "As c2 = 0, E enters linearly." in str(c)


def test_the_quota_papers_clipped_control():
    problem = oc.problems.get("tac")
    c, costate = oc.pontryagin(problem), np.linspace(-900, 600, 16)
    values = {**problem.values, "discount": 0.15, "t": 0.5, "x": 7e5, "lambda_x": costate, "mu_quota": 300}
    by_hand = tac.control_law(problem, np.full(16, 7e5), costate, 300 * math.exp(0.075))
    assert {0, 800_000} < set(by_hand)
    assert value(c, c.control["E"], values) == pytest.approx(by_hand)
    assert "E" not in c.singular


@pytest.mark.slow
def test_the_warming_papers_singular_control():
    problem = oc.problems.get("warming-free")
    c = oc.pontryagin(problem)
    control, values = c.singular["m1"].control, {**problem.values, "discount": 0.05}
    assert value(c, control, values | {"u": 0.3249337, "v": 0.0944172}) == pytest.approx(2.4816325, rel=1e-5)
    by_hand = warming.singular_control(problem, (0.4, 0.07))
    assert value(c, control, values | {"u": 0.4, "v": 0.07}) == pytest.approx(by_hand)


@pytest.mark.slow
@pytest.mark.parametrize("reserve", [False, True])
def test_a_tax_on_a_dynamic_effort_is_of_order_two(reserve):
    problem = oc.Problem("tax", horizon=math.inf, discount=0.05)
    r, K, q, p, cost, k, s = problem.parameters(r=1.2, K=100, q=0.05, p=10, c=8, k=0.1, s=0.3)
    x, E = problem.state("x", initial=30, lower=0), problem.state("E", initial=5, lower=0)
    tax = problem.control("tax", lower=0, upper=9)
    spill = 0
    if reserve:
        y = problem.state("y", initial=20, lower=0)
        spill = s * (y - x)
        problem.dynamics(y=r * y * (1 - y / K) - spill)
    problem.dynamics(x=r * x * (1 - x / K) - q * E * x + spill, E=k * ((p - tax) * q * x - cost) * E)
    problem.maximize((p * q * x - cost) * E)
    c = oc.pontryagin(problem)
    assert c.singular["tax"].order == 2
    if not reserve:  # the tax takes the whole rent, so that the effort rests
        assert c.check(singular={"tax": "p - c/(q*x)"}).passed
        assert not c.check(singular={"tax": "p - 1.001*c/(q*x)"}).passed


@pytest.mark.slow
def test_fullers_problem_is_of_order_two():
    problem = oc.Problem("Fuller", horizon=1)
    x, v = problem.state("x", initial=1), problem.state("v", initial=0)
    problem.dynamics(x=v, v=problem.control("u", lower=-1, upper=1))
    problem.minimize(x**2)
    arc = oc.pontryagin(problem).singular["u"]
    assert (arc.order, arc.control, arc.kelley.lhs, arc.kelley.rel_op) == (2, 0, 2, ">=")


@pytest.mark.slow
def test_catalyst_mixing_has_only_a_terminal_payoff():
    problem = oc.Problem("catalyst", horizon=1)
    x, y = problem.state("x", initial=1, lower=0), problem.state("y", initial=0, lower=0)
    u = problem.control("u", lower=0, upper=1)
    problem.dynamics(x=u * (10 * y - x), y=u * (x - 10 * y) - (1 - u) * y)
    problem.minimize(terminal=x + y - 1)
    c = oc.pontryagin(problem)
    arc = c.singular["u"]
    (ratio,) = (r for r in sp.solve(arc.equations[-1].subs(c.symbols["x"], 1)) if 0 < r < 0.1)
    assert value(c, arc.control, {"x": 1, "y": float(ratio)}) == pytest.approx(0.2271421, rel=1e-6)


PAYOFFS = {
    "quadratic": lambda u, x: u * x - u**2,
    "convex": lambda u, x: u**2 - u * x,
    "concave or convex": lambda u, x: (x - 1) * u**2,
    "logarithm": lambda u, x: ca.log(u * x),
    "power": lambda u, x: (2 * u) ** 0.6,
    "quartic": lambda u, x: u - u**4,
    "saturating": lambda u, x: x * (1 - ca.exp(-3 * u)),
    "linear": lambda u, x: u * (x - 1),
}


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("shape", PAYOFFS)
def test_a_control_law_beats_every_other_value(shape, sense):
    problem = oc.Problem(shape, horizon=1)
    x, u = problem.state("x", initial=1, lower=0), problem.control("u", lower=0.1, upper=2)
    problem.dynamics(x=-u)
    (problem.maximize if sense > 0 else problem.minimize)(sense * PAYOFFS[shape](u, x))
    c, draw = oc.pontryagin(problem), np.random.default_rng(0)
    values = {"x": draw.uniform(0.1, 3, 200), "lambda_x": draw.normal(0, 2, 200)}
    with np.errstate(invalid="ignore"):
        law = value(c, c.control["u"], values)
    others = sense * value(c, c.hamiltonian, values | {"u": np.linspace(0.1, 2, 300)[:, None]})
    assert (sense * value(c, c.hamiltonian, values | {"u": law}) >= others.max(axis=0) - 1e-12).all()


@pytest.mark.parametrize(
    ("payoff", "options", "reason"),
    [
        (lambda u: u - u**2 - ca.if_else(u > 0, 0.1, 0), {}, "a kink or a jump"),
        (lambda u: u - u**2, {"hold": 0.5}, "held over periods"),
        (lambda u: ca.sin(u), {}, "cannot be solved"),
        (lambda u: ca.exp(u) - u, {}, "not shown to be best"),
    ],
)
def test_no_law_is_given_where_it_could_be_wrong(payoff, options, reason):
    problem = oc.Problem("no law", horizon=1)
    u = problem.control("u", lower=0, upper=1, **options)
    problem.dynamics(x=-problem.state("x", initial=1) * u)
    problem.maximize(payoff(u))
    c = oc.pontryagin(problem)
    assert dict(c.control) == {}
    with pytest.raises(oc.ModelError, match=reason):
        c.control["u"]


def test_what_is_refused():
    problem = oc.problems.get("clark")
    problem.diffusion(x=0.1)
    with pytest.raises(oc.ModelError, match="has noise"):
        oc.pontryagin(problem)
    table = oc.Problem("table", horizon=1)
    x = table.state("x", initial=1)
    table.dynamics(x=ca.interpolant("growth", "linear", [[0, 1, 2]], [0, 1, 0])(ca.SX(x)))
    table.maximize(x)
    with pytest.raises(oc.ModelError, match="interpolant"):
        oc.pontryagin(table)
    with pytest.raises(oc.ModelError, match="no objective"):
        oc.pontryagin(oc.problems.get("cost-delay"))
    with pytest.raises(oc.ModelError, match="Did you mean 'x'"):
        oc.pontryagin(problem.without_noise()).adjoint["X"]


@pytest.mark.slow
def test_a_solve_does_not_import_sympy():
    program = (
        "import sys, ocfish as oc; print(oc.solve(oc.problems.get('tac'))); sys.exit('sympy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0
