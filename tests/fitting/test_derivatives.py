"""Every analytic derivative of the fitters, against central differences."""

from dataclasses import replace

import numpy as np
import pytest

import realize
from realize import DDAE, FrequencyResponse, TimeRecord, structures
from realize.fitting._lft._model import STATES, Lft
from realize.fitting._lft._solution import LftFit
from realize.fitting._matrices._solution import Matrices, MatrixFit, ScaledStructure
from realize.fitting._passive._cutting_planes import Readout
from realize.fitting._paths._layout import Layout
from realize.fitting._paths._solution import PathFit
from realize.fitting._problem import scaled_problem
from realize.records._process_models import _output_error as process_models
from realize.records._state_space import _output_error as state_space

OMEGA = np.linspace(0.1, 3, 40)
FREE = (0.0, np.inf)


def differences(function, x, step=1e-6):
    """One row for each of x."""
    return np.array(
        [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]
    )


def assert_rows_match(found, expected, tolerance=1e-6):
    assert found.shape == expected.shape
    sizes = np.abs(expected).reshape(len(expected), -1).max(axis=1)
    misses = np.abs(found - expected).reshape(len(expected), -1).max(axis=1)
    assert sizes.max() > 0
    assert (misses <= tolerance * (sizes + 1e-2 * sizes.max())).all(), (misses, sizes)


def random_problem(rng, shape):
    values = rng.normal(size=(len(OMEGA), *shape, 2)) @ [1, 1j]
    return scaled_problem(FrequencyResponse(values, omega=OMEGA), rng.uniform(0.5, 2, values.shape))


def without_residual(fit):
    """Kaufman's Jacobian leaves out a term that is proportional to the residual."""
    problem = fit.problem
    return fit.on(replace(problem, values=problem.values - fit.residual / problem.weights))


def model_rows(fit):
    return differences(lambda x: -fit.at(x).residual.view(float).ravel(), fit.x)


# The shape of the response, the group of each variable, and the number of dead times.
LFTS = {
    "rational": ((1, 1), [STATES] * 3, 0),
    "dead time": ((1, 1), [STATES] * 2, 1),
    "difference": ((1, 1), [0], 0),
    "two neutral loops": ((1, 1), [0, 0, 1, STATES, STATES], 1),
    "shared": ((3, 2), [0, STATES, STATES], 2),
}


def lft_fit(name):
    (shape, groups, dead_times), rng = LFTS[name], np.random.default_rng(len(name))
    delays = max(max(groups) + 1, 0)
    matrix = 0.2 * rng.normal(size=np.add(shape, len(groups)))
    pattern, times = np.ones((delays + 2, delays + 2), bool), rng.uniform(1, 4, delays + dead_times)
    behind = np.indices(shape)[1] == np.arange(dead_times)[:, None, None]
    lft = Lft(matrix, np.array(groups), pattern, times[:delays], times[delays:], behind)
    return LftFit(random_problem(rng, shape), lft)


@pytest.mark.parametrize("name", LFTS)
def test_the_jacobian_of_an_lft(name):
    fit = lft_fit(name)
    assert_rows_match(fit.jacobian(), model_rows(fit))


@pytest.mark.parametrize("name", LFTS)
def test_an_lft_keeps_its_response_as_a_ddae(name):
    fit = lft_fit(name)
    assert fit.problem.error_of(fit.model()(1j * OMEGA)) == pytest.approx(fit.error, rel=1e-12)


STRUCTURES = [
    structures.rational(),
    structures.dead_time(),
    structures.state_delay(None, None),
    structures.neutral(),
    structures.difference(None, None),
    structures.second_order(),
    structures.integral(),
    structures.fractional(),
    structures.viscoelastic(),
    structures.custom([lambda s, a: s + a * s**0.5, lambda s, a: -1], parameters={"a": None}),
]


def matrix_fit(structure, dead_time):
    rng = np.random.default_rng(len(structure.name))
    problem, values = random_problem(rng, (2, 3)), rng.uniform(0.3, 0.9, len(structure.parameters))
    frame = replace(ScaledStructure.of(structure, problem, values), dead_time=dead_time)
    A = 0.4 * rng.normal(size=(len(frame.sizes), 2, 2))
    A[0] = np.eye(2)
    parts = (rng.normal(size=shape) for shape in [(2, 3), (2, 2), (2, 3)])
    p = np.append(values / frame.units[: len(values)], [1.3] if dead_time else [])
    return MatrixFit(problem, frame, Matrices.of(A, *parts, (2,)), p)


@pytest.mark.parametrize("dead_time", [None, FREE])
@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda structure: structure.name)
def test_the_jacobian_of_a_structured_model(structure, dead_time):
    fit = matrix_fit(structure, dead_time)
    assert_rows_match(fit.jacobian(), model_rows(fit))


def assert_root_gradient(fit):
    """The roots come from `realize.stability`, which shares no code with the gradient."""

    def roots(x):
        return realize.stability(fit.at(x).model()).roots / fit.problem.omega_unit

    found = roots(fit.x)
    root = found[np.abs(found).argmin()]
    expected = differences(lambda x: min(roots(x), key=lambda other: abs(other - root)), fit.x)
    assert_rows_match(fit.root_gradient(root), expected, 1e-5)


@pytest.mark.parametrize("name", ["rational", "dead time", "difference", "two neutral loops"])
def test_the_root_gradient_of_an_lft(name):
    assert_root_gradient(lft_fit(name))


@pytest.mark.parametrize(
    ("structure", "dead_time"),
    [
        (structures.rational(), None),
        (structures.state_delay(None), FREE),
        (structures.neutral(), None),
        (structures.second_order(), None),
        (structures.viscoelastic(), None),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_root_gradient_of_a_structured_model(structure, dead_time):
    assert_root_gradient(matrix_fit(structure, dead_time))


def test_the_normal_equations_of_paths():
    rng = np.random.default_rng(0)
    widths, centres, delays = rng.uniform(0.1, 1, (3, 3))
    layout = Layout.empty().extended(
        np.array([1, 2, 2]), 0.2 * widths, centres, 40 * delays, np.tile(FREE, (3, 1))
    )
    terms = [(0, 1, 1), (0, 2, 2), (0, 2, 0), (1, 1, 2), (1, 3, 3), (1, 0, 1)]
    fit = PathFit(random_problem(rng, (2, 1)), layout.with_terms(np.array(terms)), 0.0)
    box, exact = fit.layout.box(1.0), without_residual(fit)
    free = box.lower < box.upper

    def moved(problem, x):
        return PathFit(problem, fit.layout.at(x), 0.0)

    gradient = differences(lambda x: moved(fit.problem, x).cost, box.start)
    assert_rows_match(-2 * fit.normal_equations()[1][free], gradient[free])
    rows = differences(lambda x: moved(exact.problem, x).residual.view(float).ravel(), box.start)
    gram = moved(exact.problem, box.start).normal_equations()[0]
    assert_rows_match(gram[np.ix_(free, free)], rows[free] @ rows[free].T)


def test_the_slopes_of_the_passivity_constraints():
    rng = np.random.default_rng(0)
    A, (B, C, D) = [-np.eye(2), 0.3 * rng.normal(size=(2, 2))], rng.normal(size=(3, 2, 2, 2))
    readout = Readout.of(DDAE(A=A, B=B, C=C, D=D, delays=[0, 1.3]))
    s, (left, right) = 1j * OMEGA, rng.normal(size=(2, len(OMEGA), 2, 2)) @ [1, 1j]

    def form(values):
        return np.einsum("fo,foi,fi->f", left, readout.model(values)(s), right).real

    found = readout.slopes(s, np.exp(-np.outer(s, [0, 1.3])), left, right)
    assert_rows_match(found.T, differences(form, readout.start))


def last_descent(monkeypatch, module, plant, structure, *, skip, intersample, **options):
    """The last problem that a fit to a clean, synthetic record hands to the optimizer."""
    calls, minimize = [], module.minimize

    def spy(first, move_to, box, **settings):
        calls.append((first, move_to, box))
        return minimize(first, move_to, box, **settings)

    monkeypatch.setattr(module, "minimize", spy)
    t = 0.25 * np.arange(240 + skip)
    u = np.repeat(np.random.default_rng(0).normal(size=len(t) // 8), 8) * (t >= 2)
    if intersample == "band_limited":
        u = np.sin(0.03 * t**2) * (1 - np.exp(-(t**2) / 9))
    y = realize.simulate(plant, t, u, intersample="held" if intersample == "held" else "linear").y
    record = TimeRecord(t=t[skip:], u=u[skip:], y=y[skip:])
    realize.fit(record, structure, weight="absolute", intersample=intersample, **options)
    return calls[-1]


def assert_normal_equations(move_to, box, tolerance):
    free = np.flatnonzero((box.start - box.lower > 1e-4) & (box.upper - box.start > 1e-4))

    def at(values):
        x = box.start.copy()
        x[free] = values
        return move_to(x)

    x = box.start[free]
    rows = differences(lambda x: at(x).innovations, x, 1e-5)
    assert_rows_match(at(x).normal_equations()[0][np.ix_(free, free)], rows @ rows.T, tolerance)
    away = x * (1 + 0.01 * np.cos(np.arange(len(x))))
    gradient = differences(lambda x: at(x).objective, away, 1e-5)
    assert_rows_match(-2 * at(away).normal_equations()[1][free], gradient, tolerance)


@pytest.mark.parametrize(("skip", "intersample"), [(0, "held"), (80, "held"), (0, "band_limited")])
def test_the_normal_equations_of_a_process_model(monkeypatch, skip, intersample):
    plant = DDAE(A=[[0, 1], [-1, -0.7]], B=[None, [[0], [1]]], C=[1, 0.6], delays=[0, 1.37])
    _, move_to, box = last_descent(
        monkeypatch, process_models, plant, "dead_time", skip=skip, intersample=intersample, order=2
    )
    assert_normal_equations(move_to, box, 2e-3)


@pytest.mark.parametrize("skip", [0, 80])
def test_the_normal_equations_of_a_loop_on_a_record(monkeypatch, skip):
    plant = DDAE(A=[-1.0, None, -0.7], B=[None, 1.0, None], C=1.0, delays=[0, 0.8, 3.1])
    _, move_to, box = last_descent(
        monkeypatch, state_space, plant, "dead_time_loop", skip=skip, intersample="held"
    )
    assert_normal_equations(move_to, box, 2e-3)
