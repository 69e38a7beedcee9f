"""`check` passes what is right, and never what is wrong."""

import casadi as ca
import pytest
import sympy as sp

import ocfish as oc

ADJOINT = "(discount - r + 2*r*x/K)*lambda_x - (p - lambda_x)*q*E"
SWITCHING = "(p - lambda_x)*q*x - c1 - c2*E"
INTERIOR = "((p - lambda_x)*q*x - c1)/c2"


@pytest.fixture(scope="module")
def clark():
    return oc.pontryagin(oc.problems.get("clark"))


@pytest.fixture(scope="module")
def quadratic():
    return oc.pontryagin(oc.problems.get("clark", c2=2.47e-4))


def one_stock(payoff, discrete=False, discount=0.05, **parameters):
    problem = oc.Problem("stock", discount=discount, **{"steps" if discrete else "horizon": 10})
    x, E = problem.state("x", initial=0.5, lower=0), problem.control("E", lower=0, upper=1)
    problem.dynamics(x=discrete * x + x * (1 - x) - E * x)
    problem.maximize(payoff(problem.t, x, E, *problem.parameters(**parameters)))
    return oc.pontryagin(problem)


@pytest.mark.slow
def test_right_formulas_pass_however_they_are_written(quadratic):
    x, E, r, K, q, p, costate, discount = sp.symbols("x E r K q p lambda_x discount")
    forms = [
        ADJOINT,
        "discount·λ_x \N{MINUS SIGN} p*catch/x - λ_x*(r - 2*r*x²/(K*x) - q*E)",
        ADJOINT.replace("discount", "0.15"),
        discount * costate - sp.diff(p * q * E * x + costate * (r * x * (1 - x / K) - q * E * x), x),
        str(quadratic.adjoint["x"]),
    ]
    assert [quadratic.check(adjoint={"x": form}).passed for form in forms] == [True] * len(forms)
    found = quadratic.check(switching={"E": SWITCHING}, control={"E": f"np.clip({INTERIOR}, 0, E_max)"})
    assert str(found) == "The switching function of E is right.\nThe control law of E is right."


def test_a_wrong_formula_is_explained(clark):
    found = clark.check(adjoint={"x": ADJOINT + " + r*x^2*lambda_x"}, switching={"E": SWITCHING})
    assert not found.passed
    assert "Yours less ours is r*lambda_x*x^2." in str(found)
    assert [finding.verdict for finding in found.findings] == ["wrong", "right"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tac", "warming-free"])
def test_a_slip_in_each_term_is_caught(name):
    c = oc.pontryagin(oc.problems.get(name))
    for state, right in c.adjoint.items():
        assert c.check(adjoint={state: sp.expand(right)}).passed
        for term in sp.Add.make_args(sp.expand_mul(right)):
            for slip in (-1, -2, sp.Rational(1, 10**9)):
                assert not c.check(adjoint={state: right + slip * term}).passed, (state, term, slip)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrong",
    [
        "a*x - b*E - zero*E^2/2 + 1e-40",
        "b*x - a*E - zero*E^2/2",
        "a*x - b*E",
        "a*x - b*E - zero*E^2/2 + (one - 1)*x",
        "a*x/one - b*E - zero*E^2/2",
        "a*x - b*E - zero*E^2/2 + (x > 1e6)",
        "a*x - b*E - zero*E^2/2 + (t > 4.32 and t < 4.3201)",
        "a*x - b*E - zero*E^2/2 + (abs(t - 4) < 1e-4)*(abs(E - 0.3) < 1e-4)",
        "a*x - b*E - zero*E^2/2 + exp(-((t - 4.3)/1e-4)^2)",
        "a*x - b*E - zero*E^2/2 + sqrt(E - 0.5) - abs(sqrt(E - 0.5))",
        "log(-1 - x^2)",
        sp.nan,
    ],
)
def test_wrong_formulas_that_are_hard_to_tell(wrong):
    c = one_stock(
        lambda t, x, E, a, b, zero, one: a * x * E - b * E**2 / 2 - zero * E**3 / 6, a=2, b=2, zero=0, one=1
    )
    assert c.check(switching={"E": "a*x - b*E - zero*E^2/2 - lambda_x*x"}).passed
    wrong = wrong + " - lambda_x*x" if isinstance(wrong, str) else wrong
    assert not c.check(switching={"E": wrong}).passed


@pytest.mark.slow
def test_a_model_that_is_nowhere_defined_passes_nothing():
    c = one_stock(lambda t, x, E: E * ca.log(-1 - x))
    assert c.check(switching={"E": "1"}).findings[0].verdict == "undecided"


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        INTERIOR,
        f"max(0, {INTERIOR})",
        f"min(E_max, {INTERIOR})",
        f"min(0.99999*E_max, max(0, {INTERIOR}))",
        f"if_else({INTERIOR} < 1e-3, 0, min(E_max, {INTERIOR}))",
        f"if_else({INTERIOR} > 0, E_max, 0)",
    ],
)
def test_wrong_clipping(quadratic, law):
    found = quadratic.check(control={"E": law})
    assert not found.passed
    assert ("not clipped" in str(found)) == ("if_else" not in law and "0.9" not in law)


@pytest.mark.slow
def test_steps_of_time_are_whole():
    c = one_stock(lambda t, x, E: ca.if_else(t < 3, 2, 1) * E, discrete=True)
    rest = " - exp(-discount)*lambda_x(t + 1)*x"
    assert c.check(switching={"E": "if_else(t <= 2, 2, 1)" + rest}).passed
    assert not c.check(switching={"E": "if_else(t <= 3, 2, 1)" + rest}).passed


def test_a_discount_of_zero_may_be_named_or_left_out():
    c = one_stock(lambda t, x, E: E * x, discount=0)
    rest = "-E - lambda_x*(1 - 2*x - E)"
    passed = [
        c.check(adjoint={"x": first + rest}).passed
        for first in ("", "discount*lambda_x", "-discount*lambda_x")
    ]
    assert passed == [True, True, False]


@pytest.mark.slow
def test_bang_bang_and_singular_controls(clark):
    assert clark.check(control={"E": "if_else(lambda_x < p - c1/(q*x), E_max, 0)"}).passed
    assert not clark.check(control={"E": "if_else(lambda_x < p, E_max, 0)"}).passed
    b = "(1 + c1/(p*q*K) - discount/r)"
    stock = f"K/4*({b} + sqrt({b}^2 + 8*c1*discount/(p*q*K*r)))"
    for right in ("r/q*(1 - x/K)", f"r/q*(1 - {stock}/K)", "r/q*(1 - c1/(q*K*(p - lambda_x)))"):
        assert clark.check(singular={"E": right}).passed
    assert not clark.check(singular={"E": "r/(2*q)"}).passed


@pytest.mark.slow
def test_present_value_and_the_opposite_sign(clark):
    found = clark.check(adjoint={"x": "-exp(-discount*t)*p*q*E - lambda_x*(r - 2*r*x/K - q*E)"})
    assert found.passed and "right in present value" in str(found)
    slipped = clark.check(adjoint={"x": "-exp(-discount*t)*p*q*E - lambda_x*(r - r*x/K - q*E)"})
    assert "wrong, also in present value" in str(slipped) and "-r*lambda_x*x/K" in str(slipped)

    opposite = {"x": "(discount - r + 2*r*x/K)*lambda_x + (p + lambda_x)*q*E"}
    alone = clark.check(adjoint=opposite)
    assert not alone.passed and "opposite sign" in str(alone)
    assert clark.check(adjoint=opposite, switching={"E": "c1 + c2*E - (p + lambda_x)*q*x"}).passed
    assert not clark.check(adjoint=opposite, switching={"E": SWITCHING}).passed


def test_a_forgotten_discount_is_not_taken_for_present_value():
    problem = oc.Problem("fading", horizon=5, discount=0.1)
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics(x=ca.exp(-0.1 * problem.t) * x - u)
    problem.maximize(u - u**2)
    assert not oc.pontryagin(problem).check(adjoint={"x": "-lambda_x*exp(-0.1*t)"}).passed


@pytest.mark.slow
def test_the_costate_of_this_step():
    c = one_stock(lambda t, x, E: E * x, discrete=True)
    assert c.check(adjoint={"x": "E + exp(-discount)*lambda_x*(2 - 2*x - E)"}).passed
    forward = c.check(adjoint={"x": "exp(discount)*(lambda_x - E)/(2 - 2*x - E)"})
    assert "costate of this step" in str(forward)
    inside = c.check(
        adjoint={"x": "exp(-discount)*(E + lambda_x*(2 - 2*x - E))"}, switching={"E": "x - lambda_x*x"}
    )
    assert inside.passed and "this step's equation" in str(inside)


@pytest.mark.slow
def test_a_costate_that_is_counted_twice():
    c = oc.pontryagin(oc.problems.get("food-chain"))
    change = "lambda_v*(-1 + r*(2*v/K - 1) + gamma*x + m) - lambda_x*delta*x"
    found = c.check(adjoint={"v": f"lambda_v - ({change})"})
    assert not found.passed and found.findings[0].difference == c.symbols["lambda_v"]
    assert "counted twice" in str(found) and "counted twice" in str(c.check(adjoint={"v": change}))


@pytest.mark.slow
def test_delays_and_vectors():
    problem = oc.Problem("patches", horizon=10, discount=0.05)
    r, tau = problem.parameter("r", [0.5, 0.9]), problem.parameter("tau", 2)
    x, E = problem.state("x", initial=[1, 2]), problem.control("E", size=2)
    problem.dynamics(x=r * problem.delayed(x, tau) - E * x)
    problem.maximize(E @ x - E @ E)
    c, now = oc.pontryagin(problem), "(discount + E)*lambda_x - E - r*exp(-discount*tau)*"
    assert c.check(adjoint={"x": now + "lambda_x(t + tau)*(t < T - tau)"}).passed
    assert c.check(adjoint={"x": c.adjoint["x"]}, control=c.control).passed
    assert "must drop out" in str(c.check(adjoint={"x[1]": now + "lambda_x(t + tau)"}))
    assert not c.check(adjoint={"x": now + "lambda_x(t - tau)*(t < T - tau)"}).passed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p*lamda_x", "character 3: Unknown name 'lamda_x'. Did you mean 'lambda_x'?"),
        ("p*(x - 1", "Expected ')'"),
        ("2 x", "character 3: An operator is missing"),
        ("r(1 - x)", "Write a product with *"),
        ("x = 1", "only the right-hand side"),
        ("", "Expected a number"),
        ("exp(1, 2)", "does not take"),
        ("9**9**9**9", "too large"),
        ("1e999", "too large"),
        ("x/0", "divides by zero"),
        ("(" * 5000 + "x" + ")" * 5000, "nested too deeply"),
        ("x.__class__", "Unexpected '.'"),
        (sp.Symbol("y"), "Unknown name 'y'"),
        (sp.gamma(sp.Symbol("x")), "cannot be evaluated"),
        (None, "text or a SymPy expression"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_mistakes_are_pointed_at(clark, text, message):
    with pytest.raises(oc.ModelError) as caught:
        clark.check(adjoint={"x": text})
    assert message in str(caught.value)


def test_text_is_never_run(clark, tmp_path):
    with pytest.raises(oc.ModelError, match="Unknown function 'open'"):
        clark.check(adjoint={"x": f"open({str(tmp_path / 'made')!r}, 'w')"})
    assert not (tmp_path / "made").exists()
    with pytest.raises(oc.ModelError, match="nothing to check"):
        clark.check()


@pytest.mark.parametrize("horizon", [5, (1, 5)])
def test_a_final_condition_can_be_given_as_it_is_printed(horizon):
    problem = oc.Problem("pond", horizon=horizon, discount=0.1)
    x, u = problem.state("x", initial=1), problem.control("u")
    problem.dynamics(x=u)
    problem.maximize(-(u**2), terminal=problem.t * x**2)
    c = oc.pontryagin(problem)
    assert c.check(transversality={"x": "2*T*x(T)"}, adjoint={c.symbols["x"]: "δ*λ_x"}).passed
    assert not c.check(transversality={"x": "2*x(T)"}).passed


@pytest.mark.slow
def test_a_law_that_needs_a_positive_costate_is_told_so():
    c = one_stock(lambda t, x, E: ca.sqrt(E))
    found = c.check(control={"E": "min(1, 1/(2*lambda_x*x)^2)"})
    assert not found.passed and "wherever the costates are positive" in str(found)


@pytest.mark.slow
def test_what_the_limit_of_work_leaves_untried_does_not_pass(monkeypatch):
    problem = oc.Problem("patches", horizon=5)
    x, E = problem.state("x", initial=[1] * 20), problem.control("E", lower=0, upper=1)
    problem.dynamics(x=x * (1 - x) - E * x)
    problem.maximize(E * x.sum() - E**2)
    c, right = oc.pontryagin(problem), {"x": "-E - lambda_x*(1 - 2*x - E)"}
    assert c.check(adjoint=right).passed
    monkeypatch.setattr("ocfish.symbolic.check._ALL_WORK", 100_000)
    found = c.check(adjoint=right)
    assert not found.passed and "Check fewer at a time" in str(found)
    assert {finding.verdict for finding in found.findings} == {"right", "undecided"}
