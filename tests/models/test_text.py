"""Equations as text: what is read, what is refused, and what is written back."""

import copy
import math
import pickle
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import enkfml as ek
from enkfml.models import recipes
from enkfml.models.printing import render
from enkfml.models.statement import Statement


def printed(model, mean, std=0.01, **options):
    mean = np.asarray(mean, float)
    statement = Statement(model.traits().equations, mean, np.full_like(mean, std))
    return render(statement, model.parameter_names, **options)


def test_names_find_their_roles():
    model = ek.Equations(
        """
        # a comment, and a blank line

        x'' = -ω²*x - c*x' + gain*u(t)
        dy/dt = lambda*dx/dt - E*y + g*t
            - I
        g = 9.81
        """,
        inputs=["u"],
        constants={"c": 0.5},
    )
    assert model.state_names == ("x", "x'", "y")
    assert model.parameter_names == ("ω", "gain", "lambda", "E", "I")
    rate = model.tendency(2, [1, 3, 5], [2, 10, 7, 11, 13], inputs={"u": ek.Input(0, 0.25)})
    assert_allclose(rate, [3, -4 - 1.5 + 2.5, 21 - 55 + 19.62 - 13])


@pytest.mark.parametrize("left", ["x''", "d2x/dt2", "d^2x/dt^2", "d²x/dt²", "x’’", "x''(t)"])
def test_second_derivatives_have_many_spellings(left):
    assert_array_equal(ek.Equations(f"{left} = −x").tendency(0, [2, 3]), [3, -2])


@pytest.mark.parametrize(
    ("right", "value"),
    [
        ("-x^2", -9),
        ("2^x**2", 512),
        ("x^-2", 1 / 9),
        ("(-x)^3", -27),
        ("12/x/2", 2),
        ("12/x*2", 8),
        ("1 - x - 2", -4),
        ("2*-x", -6),
        ("--x", 3),
        ("x^(1/2)", math.sqrt(3)),
        ("x^0 + 1.e1 + .5", 11.5),
        ("min(5, x, 4) + max(x, 1)", 6),
        ("sign(x - 3) + cos(π)", -1),
        ("1/0", math.inf),
    ],
)
def test_precedence_is_that_of_mathematics(right, value):
    assert ek.Equations(f"x' = {right}").tendency(0, [3.0])[0] == pytest.approx(value)


def random_formula(dice, depth):
    if depth == 0 or dice.random() < 0.1:
        return dice.choice(["x", "y", "a", "t", "2", "0.7", "3"])
    a, b = random_formula(dice, depth - 1), random_formula(dice, depth - 1)
    function = dice.choice(["sin", "cos", "tan", "tanh", "atan", "abs", "sign"])
    return dice.choice(
        [
            *(f"{a} {operator} {b}" for operator in "+-*"),
            *(f"({a}) {operator} ({b})" for operator in "+-*"),
            f"{a} / (1.5 + ({b})^2)",
            f"-{a}",
            f"{function}({a})",
            f"{dice.choice(['min', 'max'])}({a}, {b})",
            f"{dice.choice(['log', 'sqrt', 'log10'])}(1 + abs({a}))",
            f"{dice.choice(['exp', 'sinh', 'cosh', 'asin', 'acos'])}(sin({a})/2)",
            f"(2 + cos({a}))**{dice.choice(['2', '-3', '0.5', '1.3', 'x', '-y'])}",
        ]
    )


def test_random_formulas_agree_with_sympy_going_in_and_coming_out(rng):
    sympy = pytest.importorskip("sympy")
    dice, (x, y, a, t) = random.Random(0), sympy.symbols("x y a t", real=True)
    names = {"x": x, "y": y, "a": a, "t": t, "log10": lambda z: sympy.log(z, 10)}
    points = rng.uniform(-2, 2, (11, 2))
    for _ in range(40):
        right = random_formula(dice, 4)
        model = ek.Equations(f"x' = {right}\ny' = a")
        formula = sympy.sympify(right, names)
        true = sympy.lambdify([x, y, a, t], formula, "math")
        expected = [true(*point, -1.1, 0.4) for point in points.tolist()]
        assert_allclose(
            model.tendency(0.4, points, [-1.1])[:, 0], expected, 1e-9, 1e-12, True, right
        )
        out = printed(model, [-1.1])
        assert_allclose(ek.Equations(out.text).tendency(0.4, points)[:, 0], expected, 1e-9, 1e-12)
        time = sympy.Symbol("t")
        at = {
            sympy.Function(name)(time): value for name, value in zip("xy", points[0], strict=True)
        }
        back = out.sympy()[0].rhs.xreplace(at | {time: sympy.Float(0.4)})
        assert float(back) == pytest.approx(expected[0], 1e-9, 1e-12)
        assert out.latex().count("{") == out.latex().count("}")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x' = y\n  y' = 2x", r"line 2, column 9: expected an operator.*write \*"),
        ("x' = (x + 1", r"line 1, column 12: expected an operator or '\)'"),
        ("x' = x +\ny' = 1", "line 1, column 9: expected a number, a name or"),
        ("x' = 1\nx = 2", "line 2, column 1: .* already defined"),
        ("x' = 1\nx'' = 2", "line 2, column 1: expected one equation"),
        ("x' = x'", "column 6: expected a variable"),
        ("x' = foo(x)", "column 6: expected a function"),
        ("x' = u(t)", "column 6: .*inputs="),
        ("x' = sin(x, x)", "column 11: expected an operator"),
        ("x' = max(x)", "column 11: expected ','"),
        ("x' 3", "column 4: expected '='"),
        ("t' = 1", "t is taken"),
        ("dx/dy = 1", "column 1: expected an equation"),
        ("x' = 1e999", "below 1e308"),
        ("", "expected an equation"),
        ("x' = x.real", "column 7"),
        ("x' = x[0]", "column 7"),
        ("x' = __import__('os').getcwd()", "expected a function"),
        ("x' = (lambda: 1)()", "column 13"),
        ("x' = 1 if x else 2", "column 8"),
        ("x' = " + "(" * 10_000 + "x" + ")" * 10_000, "limit is 50"),
        ("x' = " + "-" * 10_000 + "x", "limit is 50"),
        ("x' = " + "x^" * 10_000 + "x", "limit is 50"),
        ("x" + "'" * 10_000 + " = 1", "order at most 8"),
        ("x' = " + "x + " * 100_000 + "x", "limit is 100,000"),
        ("x' = " + "+".join(f"p{k}" for k in range(6000)), "limit is 5,000"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_is_located(text, words):
    with pytest.raises(ValueError, match=words):
        ek.Equations(text)


def test_arguments_that_clash_with_the_text_are_named():
    with pytest.raises(ValueError, match="both a variable and a constant"):
        ek.Equations("x' = 1", constants={"x": 1})
    with pytest.raises(ValueError, match="'t' is the time"):
        ek.Equations("x' = t", inputs=["t"])
    with pytest.raises(TypeError, match=r"constants\['k'\]"):
        ek.Equations("x' = k", constants={"k": "1"})
    with pytest.warns(ek.FilterWarning, match="pi is a parameter"):
        ek.Equations("x' = sin(2*pi*t)")


def test_text_at_the_limits_works():
    assert ek.Equations("x' = " + "+".join("x" * 20_000)).tendency(0, [1.0]) == 20_000
    deep = ek.Equations("x' = " + "1 - 1/abs(" * 49 + "x" + ")" * 49)
    again = ek.Equations(printed(deep, []).text)
    assert again.tendency(0, [0.3]) == deep.tendency(0, [0.3])


@pytest.mark.parametrize(
    "whole",
    [
        "x'' = -k*sin(x) - (0.1 ± 0.2) x'\ndy/dt = max(t, 2)^3/y\nk = 2",
        "x' = if(t <= s, k, 0) - r*x + u(t - 2*lag)\nr = if(x > 1, k, 2)\nx(0) = k/2\n(inputs: u)",
    ],
)
def test_any_damage_to_a_text_is_read_or_refused(whole):
    dice, read = random.Random(0), 0
    pieces = [*"xyt'()+-*/^=,;.#`±²π\n\t\0 019eEdé", "sin", "max", "dt", "1e308", "**", "(inputs:"]
    pieces += ["if(", "<", ">=", "(0)", "u", "r", "(t - "]
    for _ in range(1500):
        text = list(whole)
        for _ in range(dice.randint(1, 4)):
            at = dice.randrange(len(text))
            text[at : at + dice.randint(0, 3)] = dice.choices(pieces, k=dice.randint(0, 2))
        try:
            model = ek.Equations("".join(text))
        except ValueError as error:
            assert str(error).startswith("line "), text  # noqa: PT017
            continue
        x, p = np.full(model.n_state, 0.7), np.full(model.n_parameters, 1.3)
        again = ek.Equations(printed(model, p).text)
        assert again.state_names == model.state_names
        given = {"inputs": dict.fromkeys(model.traits().inputs, ek.Input([-9, 9], [0, 9]))}
        assert_allclose(
            again.tendency(0.3, x, **given), model.tendency(0.3, x, p, **given), 1e-9, 1e-12
        )
        read += 1
    assert 50 < read < 1400


RICH = {"order": 2, "period": [365.25, 1], "trend": True, "inputs": ["air temp"]}
MODELS = {
    "polynomial": lambda: ek.Polynomial(["t", "sea level"], 2, **RICH),
    "sum": lambda: ek.Equations("x'' = -k*sin(x)") + ek.Equations("x'' = -k*x'"),
    "corrected": lambda: ek.Equations("x'' = -k*sin(x)") + ek.Polynomial(["x"], 1, order=2),
    "other names": lambda: ek.Equations("x'' = -k*sin(x)") + ek.Polynomial(["a", "b"], 2),
    "held": lambda: ek.Equations("x' = a*y; y' = b^2 - c/b").fix({"b": -2}),
}


@pytest.mark.parametrize("name", MODELS)
def test_learned_equations_are_read_back(name, rng):
    model = MODELS[name]()
    p, x = rng.standard_normal(model.n_parameters), rng.standard_normal(model.n_state)
    inputs, out = {"air temp": ek.Input(0, 1.5)}, printed(model, p, 1e-5, time_unit="day")
    expected = model.tendency(0.3, x, p, inputs=inputs)
    for again in ek.Equations(out), ek.Equations(out.text), ek.Equations(str(out)):
        assert (again.state_names, again.n_parameters) == (model.state_names, 0)
        assert_allclose(again.tendency(0.3, x, inputs=inputs), expected, atol=1e-4)
    assert_allclose(ek.Equations(out).tendency(0.3, x, inputs=inputs), expected, 1e-12)
    assert pickle.loads(pickle.dumps(out)).text == copy.deepcopy(out).text == out.text
    rebuilt = recipes.build(recipes.recipe(model), model.n_state)
    assert_array_equal(rebuilt.tendency(0.3, x, p, inputs=inputs), expected)


def test_a_derivative_counts_once_in_a_sum():
    assert_allclose(MODELS["sum"]().tendency(0, [1, 3], [2, 5]), [3, -2 * math.sin(1) - 15])


def test_equations_come_out_as_latex_and_sympy():
    sympy = pytest.importorskip("sympy")
    out = printed(ek.Equations("theta'' = -g/L_1*sin(theta)", constants={"g": 9.81}), [2.0], 0.1)
    assert out == "theta'' = - 9.81/L_1*sin(theta)\nL_1 = 2.00 ± 0.10"
    fraction = r"\frac{9.81\,\operatorname{sin}\left(\theta\right)}{L_{1}}"
    assert out._repr_latex_().splitlines()[1:3] == [
        r"\frac{d^2 \theta}{dt^2} &= - " + fraction + r" \\",
        r"L_{1} &= 2.00 \pm 0.10",
    ]
    t = sympy.Symbol("t")
    theta = sympy.Function("theta")(t)
    assert out.sympy() == [sympy.Eq(theta.diff(t, 2), -4.905 * sympy.sin(theta))]


def test_what_cannot_be_written_out_says_so():
    ring = printed(ek.Monomial(5, 1), np.arange(1.0, 10))
    assert r"x_{n-1}\,x_{n}" in ring.latex()
    with pytest.raises(ValueError, match="equation of a field"):
        ek.Equations(ring)
    with pytest.raises(ValueError, match="the user's terms"):
        ek.Equations(printed(ek.Polynomial(["x"], 0) + ek.ODE(min, 1), [1]))


def test_a_run_is_saved_and_its_equations_read_back(tmp_path):
    model = ek.Equations("x' = gain*u - k*x", inputs={"u": ek.Input([0, 3, 20], [1, 0, 0], "hold")})
    twin = ek.simulate(model, 40, 0.25, 0.01, state=[0], parameters=[2, 0.5], seed=0)
    kf = ek.ETKF(model, parameters=ek.Normal(1, 0.5), seed=0)
    result = kf.run(twin.observations)
    assert (abs(result.parameter_mean[-1] - [2, 0.5]) < 4 * result.parameter_std[-1]).all()
    kf.save(tmp_path / "run.npz")
    assert_array_equal(ek.load(tmp_path / "run.npz").forecast([12.0]), kf.forecast([12.0]))
    again = ek.Equations(result.equations()).tendency(0, [1], inputs={"u": ek.Input(0, 1)})
    assert again == pytest.approx(result.learned_model().tendency(0, [1]), 1e-12)


def test_harmonics_that_follow_from_each_other_are_exact():
    waves = [(name, k) for k in (1, 2, 3, 4, 6, 7) for name in ("cos", "sin")]
    text = "\n".join(f"{name}{k}' = {name}({2 * k}*π*t/7)" for name, k in waves)
    found = ek.Equations(text).tendency(12.3, np.zeros((1, len(waves))), [])[0]
    expected = [getattr(np, name)(2 * k * np.pi * 12.3 / 7) for name, k in waves]
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_a_missing_input_with_a_dead_time_is_named_beside_only_those_that_came():
    model = ek.Equations("x' = u(t - lag)", inputs=["u"])
    with pytest.raises(ValueError, match="needs the input 'u': give"):
        model.advance([0], [1], 0, 1)
    with pytest.raises(ValueError, match="but only 'v' came"):
        model.tendency(0, [0], [1], inputs={"v": ek.Input(0, 1)})
