"""What is proved concave is concave, and what is plainly concave is proved."""

import casadi as ca
import numpy as np
import pytest
from casadi import cos, exp, fabs, fmax, fmin, if_else, log, sin, sqrt, tanh

from ocfish.model import Batch
from ocfish.model.curvature import Box, is_concave
from ocfish.model.intervals import Enclosure, Interval

Z, t = ca.SX.sym("z", 5), ca.SX.sym("t")
x, h, y, v, w = ca.vertsplit(Z)
LINE, HALF, UNIT = (-np.inf, np.inf), (0, np.inf), (0, 1)
TIMES = np.linspace(0, 2, 9)


def proved(expr, ranges=HALF, nonnegative=()):
    """`ranges` holds for every variable, or is a list with one for each of the first few."""
    ranges = [*ranges, *[HALF] * 5][:5] if isinstance(ranges, list) else [ranges] * 5
    symbols = [*(Interval(*map(float, ends)) for ends in ranges), Interval(TIMES[:-1], TIMES[1:] - 1e-9)]
    box = Box(symbols, 5, [Interval(0.0, np.inf)] * len(nonnegative))
    weights = [Interval(0.0, 0.0)] * len(nonnegative) + [Interval(1.0, 1.0)]
    return is_concave(Enclosure(ca.vertcat(Z, t), ca.vertcat(*nonnegative, expr)), box, weights)


CONCAVE = [
    (3 * x * (1 - x / 7) - h, LINE),
    ((x - h) * (1 - (x - h) / (2 + sin(t))), LINE),
    (x * log(5 / x), LINE),
    (x * (log(5) - log(x)), LINE),
    (x * (1 - (x / 3) ** 0.4), LINE),
    (x * (1 - (x / 3) ** 2.39), HALF),
    (x * (1 - x**2), HALF),
    (2 * x / (1 + x / 3), HALF),
    (x / (1 + x) ** 0.6, HALF),
    (x / (1 + x**0.8), HALF),
    (x * exp(-x), (0, 2)),
    (x**2 / (1 + x**2), (0.6, np.inf)),
    (x * (x - 0.2) * (1 - x), (0.41, 1)),
    (log(x - h) + log(h), LINE),
    (log(sqrt(x) - h), LINE),
    ((x - h) ** 0.7 + h**0.3, LINE),
    (-((h - x) ** 1.5), LINE),
    (h ** (0.4 + 0.1 * t), HALF),
    (-1 / h - h**-2.5, HALF),
    (-(h**2) / x, [HALF, LINE]),
    (-((h + v + w) ** 2) / (x + y), HALF),
    (sqrt(x * h), HALF),
    (log(x * h), HALF),
    (x**0.3 * h**0.7, LINE),
    ((x * h * y) ** (1 / 3), HALF),
    ((x * h * y * v * w) ** 0.2, HALF),
    (x * h / (x + h), HALF),
    (x * (1 - exp(-h / x)), HALF),
    (h * log(x / h), HALF),
    ((sqrt(x) + sqrt(h)) ** 2, HALF),
    (x * h - x**2 - h**2, LINE),
    (2 * x * h - x**2 - h**2, LINE),
    (x * h - 1e12 * x**2 - 1e-12 * h**2, LINE),
    (x * h + h * y + y * v + v * w - ca.sumsqr(Z), LINE),
    ((1 + cos(t)) * (2 * (x * h + h * y + y * v) - x**2 - 2 * h**2 - 2 * y**2 - v**2), LINE),
    (ca.sum1(Z) * (1 - ca.sum1(Z)), LINE),
    (0.4 * x**2 + log(x), UNIT),
    (0.1 * x * h + sqrt(x) + sqrt(h), UNIT),
    (1 - exp(-ca.sum1(Z) / 0.006), LINE),
    (-log(1 + exp(x)) - log(exp(h) + exp(y)), LINE),
    (x + h - sqrt((x - h) ** 2 + 0.01), LINE),
    (tanh(x) + ca.atan(h) - ca.cosh(y), HALF),
    (sin(x), (0, 3)),
    (fmin(sqrt(x), 2 - h**2) - fabs(y - 2 * v), HALF),
    (-(fmax(x - 1, 0) ** 2), LINE),
    (fmin(x, h) / (1 + fmin(x, h)), HALF),
    (sqrt(fmax(x, -1)), HALF),
    (if_else(t < 1, log(h), -(x**2)) + ca.floor(t) * x, HALF),
    (ca.floor(x) * h - h**2, [(2, 2)]),
]
NOT_CONCAVE = [
    (x * h - h**2, HALF),
    (2.000001 * x * h - x**2 - h**2, LINE),
    (x * h - 1e12 * x**2 - 1e-13 * h**2, LINE),
    (1.2 * (x * h + h * y + y * v + v * w) - ca.sumsqr(Z), LINE),
    (exp(-ca.sum1(Z) / 0.006) - 3 * ca.sumsqr(Z), (0, 0.3)),
    (1e-9 * exp(-(((x - 0.7) / 1e-6) ** 2)) - x**2, UNIT),
    ((exp(-(((t - 0.7) / 1e-6) ** 2)) - 0.5) * x**2, UNIT),
    (1e-30 * x**4 - x**2, LINE),
    ((x / 1e9) ** 60 - x**2, HALF),
    (-1 / x, LINE),
    (-1 / x**2, LINE),
    (log(x**2), LINE),
    (log(x**2 - 1), LINE),
    (log(x * h), LINE),
    (sqrt(x * h), [LINE, HALF]),
    (sqrt(x**2), LINE),
    ((x**2) ** 0.25, LINE),
    (sqrt((x - h) ** 2), HALF),
    (sqrt(x**2 - 2 * x + 1), HALF),
    (log(fabs(x)), LINE),
    (sqrt(tanh(cos(x))), (-1, 7)),
    (log(1 + cos(x)), LINE),
    (x / (1 + x), LINE),
    ((x - h) / (1 + x - h), HALF),
    (x * exp(-x), (0, 2.01)),
    (x**0.5 * h**0.51, HALF),
    ((x * h * y * v * w) ** 0.21, HALF),
    (-(x**3), LINE),
    (fabs(x), LINE),
    (-fabs(x**2 - 1), LINE),
    (-(fmin(x, 1) ** 2), HALF),
    (fmin(sqrt(x - 1), 5), HALF),
    (if_else(t < 1, sqrt(x), 0) - x**3, LINE),
    (sqrt(ca.floor(t) * x) - x**3, LINE),
    (-if_else(h > 0, 0.1, 0), HALF),
    (ca.floor(x) - x**2, HALF),
    (ca.sign(x), LINE),
    (ca.fmod(x, 1), HALF),
]


@pytest.mark.parametrize(("expr", "ranges"), CONCAVE, ids=str)
def test_what_is_plainly_concave_is_proved(expr, ranges):
    assert proved(expr, ranges)
    assert not proved(-expr, ranges)


@pytest.mark.parametrize(("expr", "ranges"), NOT_CONCAVE, ids=str)
def test_what_is_not_concave_on_a_convex_domain_is_not_proved(expr, ranges):
    assert not proved(expr, ranges)


def test_an_affine_limit_narrows_the_domain_and_another_does_not():
    recruits = (x - h) / (1 + x - h)
    assert proved(recruits, nonnegative=[2 * x - 2 * h])
    assert not proved(recruits, nonnegative=[x - h + 2])
    assert not proved(-1 / x**2, LINE, nonnegative=[x**2 - 1])


def random_expression(rng, depth):
    if depth == 0 or rng.random() < 0.1:
        return [x, h, y, x, h, x - h, 1 + x, 1 - x, x + h + y + v, t * x, h - t][rng.integers(11)]
    a, b = (random_expression(rng, depth - 1 - rng.integers(depth) * second) for second in (0, 1))
    c = float(rng.choice([-2, -1, -0.5, 0.3, 0.5, 1, 1.5, 2, 3]))
    choices = [
        *(a + b, a - b, a + c * b, a * b, a / b, -a, c * a, c + a, a**c, a**2, a / (c + a), a * (c - a)),
        *(sqrt(a), log(a), exp(a), exp(-a), tanh(a), sin(a), ca.atan(a), a * log(b), ca.hypot(a, c), a**b),
        *(
            fmin(a, b),
            fmax(a, c),
            fmin(a, c),
            fabs(a),
            cos(t) * a,
            if_else(t < 1, a, b),
            if_else(a < c, a, b),
        ),
    ]
    return choices[rng.integers(len(choices))]


def breaches(expr, ranges, rng, count=1500):
    """Whether the graph falls below some chord. A point where it is undefined is passed over."""
    lower, upper = np.array(ranges, float).T
    spread = rng.choice([0.3, 2, 6], (2, count, 1)) * rng.normal(size=(2, count, 5))
    ends = np.clip(np.clip(0, lower, upper) + np.where(lower >= 0, np.abs(spread), spread), lower, upper)
    ends[1] = ends[0] + rng.choice([1, 1, 0.05], (count, 1)) * (ends[1] - ends[0])
    share, times = rng.random((count, 1)), rng.uniform(0, 2, (count, 1))
    evaluate = Batch([Z, t], {"f": expr})
    a, b, between = (evaluate(z, times)["f"] for z in (*ends, share * ends[0] + (1 - share) * ends[1]))
    with np.errstate(all="ignore"):
        gap = share * a + (1 - share) * b - between
        return bool((np.isfinite(gap) & (gap > 1e-7 * (1 + np.abs(a) + np.abs(b)))).any())


def random_trials(seed, count):
    """Each expression that is proved concave, with its ranges and whether a chord says otherwise."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        expr = random_expression(rng, rng.integers(1, 4))
        ranges = [[LINE, HALF, HALF, UNIT, (0.5, 2), (-1, 1), (-3, 0)][i] for i in rng.integers(7, size=5)]
        for signed in (expr, -expr):
            if not ca.is_linear(signed, Z) and proved(signed, ranges):
                yield signed, ranges, breaches(signed, ranges, rng)


@pytest.mark.slow
def test_whatever_is_proved_concave_lies_above_its_chords():
    trials = list(random_trials(0, 250))
    assert len(trials) > 60
    assert not [(expr, ranges) for expr, ranges, breached in trials if breached]
    assert breaches(x * h, [UNIT] * 5, np.random.default_rng(0))


@pytest.mark.slow
def test_hundreds_of_stocks_with_a_shared_price_are_proved():
    stocks, catches = ca.SX.sym("x", 200), ca.SX.sym("h", 200)
    landed = ca.sum1(catches)
    expr = ca.sum1(stocks * (1 - stocks) - catches**2 / stocks) + landed * (3 - landed)
    box = Box([Interval(0.0, np.inf)] * 400, 400)
    assert is_concave(Enclosure(ca.vertcat(stocks, catches), expr), box, [Interval(1.0, 2.0)])
