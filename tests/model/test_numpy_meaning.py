"""An expression of symbols means what it means for NumPy's arrays of numbers, or is refused."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy import sparse, special

import ocfish as oc

pytestmark = pytest.mark.filterwarnings("error")
VALUES = {"x": np.array([0.7, -1.3, 2.45]), "y": np.array([1.9, 0.35, 1.15]), "F": 0.85, "t": 1.6}
CONSTANTS = {
    "np": np,
    "copy": copy,
    "special": special,
    "sparse": sparse,
    "ca": ca,
    "A": np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 10]]),
    "B": np.array([[0.5, -2, 3], [4, 0, 1.5]]),
    "w": np.array([0.2, 1.5, 3.0]),
    "mask": np.array([True, False, True]),
}


@pytest.fixture(scope="module")
def symbols():
    problem = oc.Problem("p", horizon=1)
    x, y = problem.state("x", initial=[1, 1, 1]), problem.parameter("y", [1, 1, 1])
    return {"x": x, "y": y, "F": problem.control("F"), "t": problem.t}


def evaluated(expression, symbols):
    """Entry by entry, in the shape that the expression claims."""
    entries = np.asarray(expression, dtype=object)
    column = ca.vertcat(ca.SX(0, 1), *entries.ravel())
    values = ca.Function("f", list(symbols.values()), [column])(*VALUES.values())
    return values.full().reshape(entries.shape)


def assert_as_numpy(formula, symbols, truth=None):
    truth = eval(formula, CONSTANTS | VALUES) if truth is None else truth
    found = eval(formula, CONSTANTS | symbols)
    assert np.shape(found) == np.shape(truth), formula
    assert evaluated(found, symbols) == pytest.approx(np.asarray(truth, float), rel=1e-9, abs=1e-9), formula


SUPPORTED = """
A * x; x * A; A + x; A / x; x - B; A ** x; w[:, None] * x; x[:, None] * y; x[None, :] + y[:, np.newaxis]
x[:, None, None] * B; (A * x).T; (B * x).T @ B; x.T; x.T @ A @ x; (x[:, None, None] * B).T; x * x.T; A * F
F * A; w * F; [1, 2, 3] * x; x + (1, 2, 3); x + range(3); x * [F, t, 1]; np.float32(2) * x; np.int64(2) * x
np.array([F, t, 1]) * x; np.array([[F, 1, 0], [0, t, 2]]) @ x; np.array([F, t]) * F
np.exp(np.array([F, t])) * B.T; np.array([x, y]); np.array(x) * A; np.array([2.0]) * F; x[:1] * A; x[:0] * 2
np.sum(x[:0]); np.prod(x[:0]); x % 1; x % -0.75; 2 % x; x // 0.5; -2 // x; np.mod(x, 1); np.remainder(x, -y)
np.fmod(x, 1); divmod(x, 1)[1]; -F % 0.3; np.mod(-t, 1); np.mod(t - w, 1); -t // 1; np.floor_divide(x, y)
np.mod(F, -0.3); divmod(-3, F)[0]; np.rint(x); np.round(x, 1); x.round(); round(t)
np.round(0 * x + [0.5, 1.5, -2.5]); np.trunc(x); x.astype(int); np.floor(x); np.ceil(x); np.sign(x); abs(x)
-x; +x; np.heaviside(x, 0.5); np.copysign(y, x); np.cbrt(x); np.exp(x); np.exp2(x); np.expm1(x); np.log(y)
np.log2(y); np.log10(y); np.log1p(y); np.sqrt(y); np.square(x); np.sin(x); np.cos(x); np.tan(x); np.sinh(x)
np.cosh(x); np.tanh(x); np.arcsin(x / 3); np.arccos(x / 3); np.arctan(x); np.arcsinh(x); np.arccosh(1 + y)
np.arctanh(x / 3); np.arctan2(x, A); np.hypot(x, F); np.reciprocal(x); np.float_power(y, x)
np.logaddexp(x, 800); np.logaddexp(1, F); np.deg2rad(x); np.degrees(x); special.erf(x); special.erfinv(x / 3)
special.expit(x); np.maximum(A, 3 * x); np.fmin(x, F); np.minimum(1, t); x > 0; x <= A; w < x; x == x[0]
x != y[::-1]; (x > 0) & (y > 1.5); (x > 1) | (y < 1); ~(x > 0); (x > 0) ^ mask; (t > 1) & (t < 2)
mask & (t > 1); np.logical_and(x, y > 1); np.logical_not(x > 0); np.logical_xor(x, 0); (x > 0) + (y > 1)
(x > 0) * (y > 1) + mask; 1 * (x > 0) + (y > 1); (t > 0) + (t > 1); sum(x > 0); (x > 0).sum()
(x > 0) @ (y > 1); (x > 0).astype(float) + mask; np.roll(x > 0, 1) + mask; np.diff(x > 0); np.cumsum(x > 0)
np.any(x > 2); np.all(x > 0); (A * x > 3).any(axis=0); np.all(x); np.count_nonzero(x > 0); np.mean(x > 0)
np.where(A > 4, x, 0); np.where(x > 0, A, y); np.where(mask, F, 0); np.where(t > 1, w, 0)
np.where(x > 0, 1, 0); np.where(x > 0, np.sqrt(abs(x)), F); np.select([x > 2, x > 0], [y, x], 7)
np.where(t > 1, [F, 2], [3, t]); np.clip(x, 0, 1); np.clip(x, None, y); x.clip(min=0); np.clip(A, x, 5)
np.clip(F, w, 2); np.clip(x, 2, 1); x[mask]; (w * F)[mask]; (w * F)[w > 1]; x[[True, False, True]]
x[[2, 0, 0]]; x[np.array([[0, 1], [2, 2]])]; x[-1]; x[::-1]; x[1:9]; x[...]; x[np.int64(1)]; (A * x)[1]
(A * x)[:, 1]; (A * x)[A > 4]; (A * x)[[0, 2], [1, 0]]; (A * x)[np.ix_([0, 2], [1, 2])]; (B * x)[1, 2]
(B * x)[::-1, mask]; list(B * x)[1]; [a * b for a, b in zip(x, y)]; np.sum(A * x); np.sum(A * x, axis=1)
np.sum(B * x, 0); (B * x).sum(axis=-1, keepdims=True); np.sum(F); sum(B * x); np.sum(x, where=mask)
np.sum(x, where=x > 0, initial=2); np.sum(x[:, None, None] * B, axis=(0, 2)); np.sum([x, y])
np.sum(x, dtype=float); np.prod(x); (B * x).prod(axis=1); np.prod(x, where=mask); np.add.reduce(B * x)
np.max(x); x.min(); np.amax(B * x, axis=0); np.min(x, where=mask, initial=9); np.max(x, initial=5); np.ptp(x)
np.mean(x); np.mean(x, where=mask); np.mean(A * x, axis=0); (B * x).mean(1)
np.mean(A * x, axis=1, where=mask); np.mean(x, where=x > 0); np.var(x); x.std(ddof=1); np.var(B * x, axis=1)
np.std(x, where=mask); np.average(x); np.average(x, weights=w); np.average(w, weights=y)
np.average(B * x, axis=0, weights=[1, 3]); np.maximum.reduce(x); np.cumsum(x); x.cumprod()
np.cumsum(B * x, axis=1); np.cumsum(B * x); np.add.accumulate(B * x); np.diff(x, 2); np.diff(x, prepend=0)
np.diff(B * x, axis=0); np.diff(w, append=F); np.trapezoid(x, w); np.trapezoid(B * x, dx=F); np.gradient(x)
np.gradient(x, 0.5); np.gradient(x, w, edge_order=2); np.gradient(B * x, axis=0); np.gradient(w * F, t); A @ x
x @ A; B @ x; x @ y; w @ x; (A * x) @ (B * y).T; x.dot(y); np.dot(B, x); np.dot(F, w); np.matmul(x, B.T)
B.dot(x); np.dot(x[:, None, None] * B, y); np.inner(x, B); np.inner(B, x); np.inner(A * x, B); np.vdot(x, y)
np.outer(x, y); np.outer(w, x[:2]); np.subtract.outer(x, y); np.kron(x, B); np.cross(x, w)
np.tensordot(B, x, 1); np.einsum("ij,j->i", B, x); np.einsum("i,j", x, y); np.einsum("i,i", x, w)
np.trace(A * x); np.convolve(x, [1, 2]); np.correlate(x, w, "full"); np.polyval([1, 2, 3], x)
np.polyval(x, 2); np.polyval(w, F); np.linalg.norm(x); np.linalg.norm(x, 1); np.linalg.norm(x, np.inf)
np.linalg.norm(B * x, 3, axis=1); np.linalg.norm(B * x); np.linalg.solve(A, x); np.linalg.solve(A * x, w)
np.linalg.inv(A * y); np.linalg.det(A * x); np.linalg.inv(np.diag(x)[::-1]); np.linalg.solve((A - 1) * y, B.T)
np.interp(t, [0, 1, 2], [5, 3, 4]); np.interp(x, [0, 1, 2], y); np.interp(F, w, [t, 1, 2])
np.linspace(0, F, 4); np.linspace(x, 1, 3, endpoint=False); np.concatenate([x, [F], w])
np.concatenate([B * x, A], axis=0); np.concatenate((B * x, y), axis=None); np.hstack([F, x, 1])
np.vstack([x, w]); np.stack([x, y], axis=1); np.column_stack([x, w]); np.block([[A * x, y[:, None]]])
np.append(x, F); np.append(w, F); np.insert(x, 1, F); np.insert(w, 0, F); np.delete(x, 1); np.roll(B * x, 1)
np.roll(B * x, 1, axis=1); np.flip(x); np.tile(x, (2, 1)); np.repeat(x, [1, 0, 2]); np.repeat(F, 3)
np.pad(x, (1, 0)); np.pad(x, 1, "edge"); np.pad(x, 1, constant_values=F); np.diag(x); np.diag(x[:2], -1) @ y
np.diag(A * x); np.triu(A * x); np.take(x, [2, 0]); np.compress(mask, x); x.reshape(-1, 1) * y
(B * x).reshape(3, 2); (B * x).reshape((3, 2), order="F"); (B * x).ravel(); (B * x).flatten()
(B * x).transpose(); np.squeeze(x[None]); np.expand_dims(x, 1); np.broadcast_to(x, (2, 3)); np.atleast_1d(F)
np.split(x, [1])[1]; np.meshgrid(x, w)[1]; np.zeros_like(x); np.ones_like(x) * F; np.full_like(x, F)
np.full(2, F); np.ones(x.shape) * x; np.ones(x.size) * x; x.ndim * F; np.size(B * x, 1) * F; len(B * x) * F
x.tolist(); np.diff(x > 0, 2); np.ediff1d(x); np.real(x); np.vander(x); np.polyder(x); np.polyint(x)
np.polyadd(x, [1, 2]); np.nansum(x); np.nanmax(x); np.fix(x); np.divmod(x, y)[1]; np.geomspace(F, y, 3)
np.logspace(0, F, 3, base=2); np.linalg.multi_dot([B, A, x]); np.linalg.matrix_power(A * y, 2)
np.linalg.matrix_power(A * y, -1); np.apply_along_axis(np.cumsum, 0, B * x)
np.apply_along_axis(lambda row: row[0] * row.max(), 1, B * x); np.stack(x)
x @ sparse.csc_matrix(A); 2 * x.T; A @ x.T; (x.T @ A)[1]; x.T[1:] * y[1:]; x.copy(); copy.deepcopy(B * x)
copy.copy(x > 0) + mask; np.r_[F, x]
"""
REFUSED = """
np.sort(x); np.argmax(x); x.argmin(); x.sort(); np.median(x); np.unique(x); np.nonzero(x); np.where(x > 0)
x[x > 0]; x[F]; np.take(x, y); np.repeat(x, y); np.roll(x, F); x[3]; x[0.5]; x[mask[:2]]; x["cod"]
(A * x)[0, 0, 0]; np.isnan(x); np.frexp(x); np.fft.fft(x); np.linalg.eig(A * x); np.linalg.norm(A * x, 2)
special.gamma(x); np.exp(x, where=mask); np.exp(x, out=np.zeros(3)); np.sum(x, out=np.zeros(()))
np.sum(x, dtype=int); np.sum(x, axis=1); np.cumsum(x, 0, int); np.max(x[:0]); np.max(x, where=mask)
np.subtract.reduce(x); np.add.reduceat(x, [0, 1]); np.gradient(A * x); np.gradient(w * F, y)
np.interp(t, x, w); np.interp(t, w[::-1], w); np.interp(t, w, w, left=0); np.pad(x, 1, "maximum")
np.average(B * x, weights=w); x * B.T; x @ B; F @ x; x + [1, [2, 3]]; x + [F, y]; x * 1j; x + None; x + "a"
x * np.ma.masked_less(w, 1); x & y; ~x; x.astype(complex); x.fill(0); x.flat; x.item(0)
x * sparse.csr_matrix(A); x * ca.DM(A); ca.exp(A * F) * x; ca.repmat(x, 1, 3) + x; max(x); min(F, 1)
bool(F > 0); 0 < t < 1; float(F); int(t); np.array(x, dtype=float); np.max([F, t]); sum(F)
"""


def formulas(table):
    return [formula for line in table.strip().splitlines() for formula in line.split("; ")]


@pytest.mark.parametrize("formula", formulas(SUPPORTED))
def test_it_has_the_value_and_shape_of_numpy(formula, symbols):
    assert_as_numpy(formula, symbols)


@pytest.mark.parametrize("formula", formulas(REFUSED))
def test_it_is_refused(formula, symbols):
    with pytest.raises(oc.ModelError):
        eval(formula, CONSTANTS | symbols)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("np.sort(x)", "numpy.sort is not supported.*Write it with"),
        ("x[x > 0]", r"Indexing.*numpy\.where"),
        ("x * B.T", r"multiply.*\(3,\) and \(3, 2\)"),
        ("np.exp(x, where=mask)", r"numpy\.exp.*no where="),
        ("max(F, 0)", r"numpy\.maximum"),
    ],
)
def test_a_refusal_names_the_operation_and_a_remedy(formula, words, symbols):
    with pytest.raises(oc.ModelError, match=words):
        eval(formula, CONSTANTS | symbols)


LEAVES = ["x", "y", "x", "y", "F", "t", "A", "B", "w", "mask", "1.7", "2"]
BRANCHES = """
({} + {}); ({} - {}); ({} * {}); ({} / (0.3 + {} ** 2)); np.maximum({}, {}); np.hypot(1.0 * {}, {}); ({} @ {})
({} % 0.7310585); ({} // -0.6180339); np.mod(0.0123457 + {}, -1.4142135); np.tanh(1.0 * {}); abs({}); (-{})
({} > 0.4342944); ({} < 1.0986122); np.where({} > 0.5772156, {}, {}); np.clip({}, -1.1, {})
np.logical_or(mask, {} > 1.23); np.dot({}, {}); np.inner({}, {}); np.outer({}, {}); np.sum({})
np.sum({}, axis=0); np.sum({}, axis=-1, keepdims=True); np.mean({}, axis=-1); np.max({}, axis=0)
np.prod({}, axis=-1); np.cumsum({}, axis=-1); np.diff({}); np.var({}, axis=0); np.transpose({}); np.ravel({})
np.roll({}, 1); np.stack([{}, {}], axis=-1); np.append({}, {}); np.diag({}); np.copy({})[..., None]
np.copy({})[::-1]; np.copy({})[..., mask]; np.copy({})[[1, 0, 1]]; np.copy({})[-1]
"""


def random_formula(rng, depth):
    """One that NumPy accepts, with its value."""
    while True:
        if depth == 0:
            formula = rng.choice(LEAVES)
        else:
            branch = rng.choice(formulas(BRANCHES))
            depths = rng.permutation([depth - 1, *rng.integers(depth, size=branch.count("{}") - 1)])
            formula = branch.format(*(random_formula(rng, own)[0] for own in depths))
        try:
            value = eval(formula, CONSTANTS | VALUES)
        except (ValueError, TypeError, IndexError, RuntimeWarning):
            continue
        if 0 < np.size(value) <= 100:
            return formula, value


@pytest.mark.parametrize("seed", range(8))
def test_random_expressions_agree_with_numpy(seed, symbols):
    rng = np.random.default_rng(seed)
    for _ in range(60):
        formula, truth = random_formula(rng, depth=rng.integers(2, 5))
        assert_as_numpy(formula, symbols, truth)


def test_assignment_is_numpys(symbols):
    def filled(x, F, **_):
        rates, table, total = np.zeros_like(x), CONSTANTS["B"] * x, np.ones(3)
        rates[0], rates[1:] = F, x[:-1]
        rates[CONSTANTS["mask"]] *= 2
        table[:, 1], table[0] = F, rates
        total += x
        table -= total
        return table

    assert evaluated(filled(**symbols), symbols) == pytest.approx(filled(**VALUES))


def test_assignment_that_would_miss_the_matrix_is_refused(symbols):
    table = CONSTANTS["B"] * symbols["x"]
    with pytest.raises(oc.ModelError, match=r"M\[i, j\]"):
        table[0][1] = 5
    row = table[0].copy()
    row[1] = 5
    assert evaluated(row, symbols) == pytest.approx([0.35, 5, 7.35])


def test_casadi_sees_columns_rows_and_matrices(symbols):
    x, y, F, B = symbols["x"], symbols["y"], symbols["F"], CONSTANTS["B"]
    for expression, formula in [
        (ca.mtimes(x.T, y), "x @ y"),
        (ca.mtimes(x, y.T), "np.outer(x, y)"),
        (ca.mtimes(B * x, y), "(B * x) @ y"),
        (ca.exp(x) * (B * F), "np.exp(x) * B * F"),
        (ca.vertcat(F, 1, 2) @ x, "np.array([F, 1, 2]) @ x"),
        (ca.mtimes(2 * x.T @ B.T, y[:2]), "2 * x @ B.T @ y[:2]"),
        (x * ca.DM(B), "x * B"),
        (x * ca.DM(B.T), "x[:, None] * B.T"),
        (x[:, None] * ca.DM(CONSTANTS["A"]), "x[:, None] * A"),
        (x[[2, 0], 0], "x[[2, 0]]"),
        ((ca.exp(x) > 1) & (y > 1.5), "(np.exp(x) > 1) & (y > 1.5)"),
        (x[1, 0] * x.size(1) * x.size()[1], "3 * x[1]"),
        (F * x.shape[0] * x.shape[1] * F.shape[0], "3 * F"),
        (ca.SX.zeros(x.shape) + ca.DM.ones(x.shape) * x + ca.SX.ones(F.shape), "x + 1"),
        (ca.mtimes(ca.SX.ones(x.T.shape), x), "x.sum()"),
    ]:
        truth = eval(formula, CONSTANTS | VALUES)
        found = ca.Function("f", list(symbols.values()), [expression])(*VALUES.values())
        assert found.full().squeeze() == pytest.approx(1.0 * truth), formula


def test_a_shape_that_casadi_takes_is_still_numpys_to_everything_else():
    problem = oc.Problem("shapes", horizon=1)
    for symbol, truth in [(problem.state("x", initial=[1, 2, 3]), (3,)), (problem.control("F"), ())]:
        shape = symbol.shape
        arrays = [np.zeros(shape), np.ones(truth).reshape(shape), np.broadcast_to(1, shape)]
        arrays += [np.full(shape, 2), np.tile(1, shape), np.random.default_rng(0).normal(size=shape)]
        assert [array.shape for array in arrays] == [truth] * len(arrays)
        assert shape == truth == shape == symbol.shape and hash(shape) == hash(truth)
        assert ((2,) + shape, shape + shape, (*shape,)) == ((2, *truth), 2 * truth, truth)  # noqa: RUF005
        assert (len(shape), str(shape), pickle.loads(pickle.dumps(shape))) == (len(truth), str(truth), truth)


def test_the_optimum_with_a_matrix_scaled_by_rows_fails_verification():
    def food_web(encounters):
        problem = oc.Problem("web", horizon=3)
        x, effort = problem.state("x", initial=[0.8, 0.3]), problem.control("E", size=2, lower=0, upper=1)
        problem.dynamics(x=x * (1 - x + encounters(np.array([[0, -0.6], [0.3, 0]]), x) - effort))
        problem.maximize(effort @ (x - effort))
        return problem

    broadcast = food_web(lambda A, x: np.sum(A * x, axis=1))
    assert oc.verify(broadcast, oc.solve(food_web(lambda A, x: A @ x))).passed
    assert not oc.verify(broadcast, oc.solve(food_web(lambda A, x: A.sum(axis=1) * x))).passed


def test_a_pickled_matrix_keeps_its_shape(symbols):
    with ca.global_pickle_context():
        stored = pickle.dumps(CONSTANTS["B"] * symbols["x"])
    with ca.global_unpickle_context():
        assert pickle.loads(stored).shape == (2, 3)


def test_every_kind_of_symbol_broadcasts():
    problem, A = oc.Problem("p", steps=3), CONSTANTS["A"]
    x = problem.state("x", initial=1)
    declared = [
        problem.parameter("r", 1),
        problem.decision("d"),
        problem.output("c", ca.exp(x)),
        problem.delayed(x, 1),
        problem.series("s", [0, 3], [1, 2]),
        problem.noise("e"),
        oc.schaefer(1, 1, 1, 1, 1).symbol("catch"),
    ]
    assert [(A * symbol)[A > 4].shape for symbol in declared] == [(5,)] * len(declared)


def test_an_array_of_one_number_counts_as_a_number():
    problem = oc.Problem("p", steps=1)
    x, v = problem.state("x", initial=1), problem.state("v", initial=[1])
    assert problem.output("scalar", 2 * (np.array([2.0]) * x)).shape == ()
    assert problem.output("vector", np.array([2.0]) * v * x).shape == (1,)
