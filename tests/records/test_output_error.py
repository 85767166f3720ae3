"""The derivatives behind the fits, against central differences of their cost."""

from dataclasses import replace

import numpy as np
import pytest

from realize import DDAE, TimeRecord
from realize.fitting import Delay
from realize.records._nuisance import Nuisance
from realize.records._policy import FREE
from realize.records._preparation import prepare
from realize.records._process_models._output_error import ProcessFit
from realize.records._process_models._path import Path
from realize.records._state_space._model import model_from_ddae
from realize.records._state_space._output_error import StateSpaceFit, grids_for
from tests.spectra.plants import lags, prbs

U = prbs(150, 2)
RECORD = TimeRecord(dt=1, u=U, y=lags(2.0, 8.0, delay=3.4).linear(U))


def nuisance(how, start):
    return Nuisance(prepare([RECORD], how)[0], 0, start)


def assert_gradient(fit_at, x):
    steps = 1e-5 * np.eye(len(x))
    slopes = [(fit_at(x + step).objective - fit_at(x - step).objective) / 2e-5 for step in steps]
    assert -2 * fit_at(x).normal_equations()[1] == pytest.approx(slopes, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(("how", "start"), [("held", "steady"), ("linear", "free")])
def test_the_gradient_of_a_process_model(how, start):
    own, path = nuisance(how, start), Path(0, np.ones(3), 0.01, zeros=1, bounds=FREE)

    def fit_at(x):
        return ProcessFit(own, [replace(path, rates=0.01 * np.sinh(x[:-1]), delay=x[-1])])

    assert_gradient(fit_at, np.array([4.0, 3.5, 3.0, 2.3]))


# With an unknown past the gradient is only approximate, since a ridge restrains the past inputs.
@pytest.mark.parametrize(("how", "start"), [("held", "steady"), ("linear", "rest")])
def test_the_gradient_of_a_state_space_model(how, start):
    own = nuisance(how, start)
    ddae = DDAE(A=[-0.2, None, 0.1], B=[None, 1.0, None], C=0.3, delays=[0, 2.3, 9.6])
    delays = [Delay(2.3, 1.0), Delay(9.6, 1.0, kind="loop")]
    model = model_from_ddae(ddae, delays, [FREE, FREE], "dead_time_loop", 5)
    grids = grids_for(model, own.data)
    assert_gradient(lambda x: StateSpaceFit(model.with_parameters(x), [own], grids), model.x)


def test_laplace_inversion_follows_an_input_of_straight_lines():
    own = nuisance("linear", "steady")
    ddae = DDAE(A=-1 / 8, B=[None, 2 / 8], C=1.0, delays=[0, 3.4])
    model = model_from_ddae(ddae, [Delay(3.4, 1.0)], [FREE], "dead_time", 3)
    assert StateSpaceFit(model, [own], grids_for(model, own.data)).error < own.precision
