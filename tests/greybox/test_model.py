import copy
import math

import numpy as np
import pytest

from realize import DDAE
from realize.errors import InputError
from realize.greybox import Free, Model
from realize.greybox._model._arguments import Named
from tests.greybox.examples import bodies, mass, scrambled

S = np.array([0.3j, 1 + 2j])


def test_matrices_are_derived_exactly():
    model = mass(2.0, 3e-17).to_ddae()
    assert model.E.tolist() == [[1, 0], [0, 2]]
    assert model.A[0].tolist() == [[0, 1], [0, -3e-17]]
    assert model.B[0].tolist() == [[0], [1]]
    assert model.ports.input_names == ("force",)


def test_residuals_arrays_and_unpacking():
    def equations(p, u, dx, x):
        return np.array([*dx]) - np.array([[0, 1], [-4, -1]]) @ [*x] - np.array([0, p.b]) * u["f 1"]

    outputs = {"y": lambda x, u: np.float64(2) * x.a + u["f 1"] / 4 + 7}
    model = Model(equations, variables="a, b", inputs=["f 1"], outputs=outputs, parameters={"b": 3})
    assert np.allclose(model.to_ddae()(S)[:, 0, 0], 6 / (S**2 + S + 4) + 0.25)


def test_delays_on_inputs_and_variables():
    def equations(x, dx, u, p):
        return dx.a == -x.delayed(p.loop).a + u.delayed(0.5).delayed(0.25).v

    model = Model(equations, variables="a", inputs="v", parameters={"loop": Free(0.2, lower=0)})
    assert np.allclose(model.to_ddae()(S)[:, 0, 0], np.exp(-0.75 * S) / (S + np.exp(-0.2 * S)))


def test_matrices_and_ddaes_come_back():
    matrices = scrambled(0)
    assert np.allclose(Model.from_matrices(matrices).to_ddae()(S), DDAE(**matrices)(S))
    lag = Model.from_matrices(
        lambda p: DDAE(A=-1.0, B=[None, p.gain], delays=[0, p.tau]),
        parameters={"gain": Free(1), "tau": 2},
    )
    expected = 3 * np.exp(-2 * S) / (S + 1)
    assert np.allclose(lag.with_values(gain=3).to_ddae()(S)[:, 0, 0], expected)


def test_copies_keep_bounds_and_noise():
    assert mass().with_values(m=5).parameters["m"] == Free(5, lower=0)
    assert copy.deepcopy(mass(2.0)).values == {"m": 2, "k": 1}
    both = bodies(outputs="v1 v2", noise={"v1": 0.1, "v2": 0.2})
    assert both.replace(outputs="v2").noise == {"v2": 0.2}


def test_the_same_statement_runs_on_casadi_symbols():
    casadi = pytest.importorskip("casadi")
    model = mass()
    groups = {"x": model.variables, "dx": model.variables, "u": model.inputs, "p": ["m", "k"]}
    arguments = {
        kind: Named({name: casadi.SX.sym(name) for name in names}, kind)
        for kind, names in groups.items()
    }
    equations, outputs = model._evaluate(arguments)
    equation = equations["equation 2"]
    slope = casadi.jacobian(equation.dep(0) - equation.dep(1), arguments["dx"].speed)
    assert str(slope) in ("m", "(-m)")
    assert str(outputs["position"]) == "position"


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (lambda x, dx: dx.a == x.a * x.a, r"not linear at line \d+.*x.a \* x.a.*multiplies two"),
        (lambda x, dx: dx.a == np.sin(x.a), "applies a function"),
        (lambda x, dx: dx.a == math.exp(x.a), "applies a function"),
        (lambda x, dx: dx.a == x.a**2, "power"),
        (lambda x, dx: dx.a == 1 / x.a, "divides by a signal"),
        (lambda x, dx: dx.a == max(x.a, 0), "compares"),
        (lambda dx, t: dx.a == t, "depends on the time"),
        (lambda x, dx: dx.a == x.aa, "Did you mean 'a'"),
        (lambda x, dx: [dx.a, x.a], "2 equations for 1 variables"),
        (lambda x, dx: None, "returned None"),
        (lambda x, dx: ["dx.a == 1"], "Write each equation as Python"),
        (lambda x, dx: dx.a == x.a / 0, "cannot be evaluated"),
        (lambda x, dx: dx.a == x.a * np.nan, "NaN or infinite"),
        (lambda x, dx: dx.a == x.delayed(-1).a, "cannot be negative"),
        (lambda x, dx: dx.delayed(1).a == x.a, "Only x and u"),
        (lambda x, xdot: xdot.a, "argument 'xdot'"),
        ("dx.a == -x.a", "must be a Python function"),
    ],
)
def test_faulty_equations_are_explained(equations, message):
    with pytest.raises(InputError, match=message):
        Model(equations, variables="a").to_ddae()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Free(-1, lower=0), "not within bounds"),
        (lambda: mass().with_values(mass=1), "not among the model's parameters"),
        (lambda: mass().replace(variables="a a"), "twice"),
        (lambda: mass().replace(outputs="sped"), "Did you mean 'speed'"),
        (lambda: mass(noise={"speed": 1}), "not among the model's outputs"),
        (lambda: mass(disturbances={"w": 1.0}), r"Give Disturbance\("),
        (lambda: mass(dt=0.1), "argument 'dx'"),
        (lambda: Model.from_matrices({"A": 1.0, "K": 1.0}), "keys from"),
        (lambda: Model.from_matrices({"A": 1.0}, variables="a b"), "1 variables, but 2"),
        (lambda: Model.from_matrices({"A": 1.0, "G": [1, 2]}), "G has shape"),
    ],
)
def test_faulty_declarations_are_explained(make, message):
    with pytest.raises(InputError, match=message):
        make()
