"""The quick forms of sums and derivatives, against their definitions."""

import numpy as np
import pytest

from realize import FrequencyResponse
from realize._estimation.delay_grid import DelayGrid
from realize.fitting._paths._layout import Columns, Layout, Tables
from realize.fitting._problem import scaled_problem

GRIDS = {
    "even": np.linspace(0, 1, 5000),
    "segmented": np.concatenate([np.arange(1, 200), np.arange(200, 1001, 8)]) / 1000,
    "logarithmic": np.geomspace(1e-4, 1, 300),
}


def problem_on(omega):
    return scaled_problem(FrequencyResponse(1 / (1j * omega + 0.3), omega=omega), "relative")


@pytest.mark.parametrize("grid", GRIDS)
def test_phase_factors_are_exponentials(grid):
    problem, delays = problem_on(GRIDS[grid]), np.array([0.0, 0.7, 900.0])
    expected = np.exp(-np.outer(delays, problem.s))
    assert np.abs(problem.shifts(delays)[1:] - expected).max() < 2e-12


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize(("rough", "error"), [(False, 1e-6), (True, 2e-2)])
def test_fourier_sums_over_all_delays(grid, rough, error):
    omega = GRIDS[grid]
    series = np.random.default_rng(0).normal(size=(len(omega), 2, 2)) @ [1, 1j]
    axis = DelayGrid.over(omega, 3.0, 500.0, 2.5, rough=rough)
    expected = np.exp(1j * np.outer(axis.delays, omega)) @ series
    assert np.abs(axis.sums(series) - expected).max() < error * np.abs(expected).max()


@pytest.mark.parametrize(("grid", "count"), [("logarithmic", 4), ("even", 20)])
def test_the_jacobian_of_paths_matches_differences(grid, count):
    rng, problem = np.random.default_rng(count), problem_on(GRIDS[grid])
    widths, centres, delays = rng.uniform(0.1, 1, (3, count))
    orders, bounds = 1 + np.arange(count) % 2, np.tile([0, np.inf], (count, 1))
    layout = Layout.empty().extended(orders, widths, centres, 30 * delays, bounds)
    layout = layout.with_terms(rng.integers(count + 1, size=(3 * count, 3)) * [0, 1, 1])
    (columns,) = Columns.of_entries(layout, 1)
    coefficients, x = rng.normal(size=len(columns)), layout.box(1.0).start

    def regressors(x):
        return columns.regressors(Tables(layout.at(x), problem), problem.weights[0])

    steps = 1e-6 * np.eye(len(x))[columns.parameters]
    expected = [coefficients @ (regressors(x + h) - regressors(x - h)) / 2e-6 for h in steps]
    found = columns.jacobian(Tables(layout, problem), regressors(x), coefficients)
    assert len(columns.parameters) == layout.parameter_count - len(columns)
    assert np.abs(found - expected).max() < 1e-7 * np.abs(found).max()
