import numpy as np
import pytest

from realize.models import DDAE
from realize.simulation import impulse_response, step_response
from tests.analysis.examples import disguises, one_delay

SETTLING = {
    "dead time": DDAE(A=-1.0, B=[None, 1.0], delays=[0, 50]),
    "bare delay": DDAE(D=[None, 1.0], delays=[0, 3]),
    "loop": one_delay(1, 0, -1),
    "echo": one_delay(0, -1, 0.7),
    "faint slow mode": DDAE(A=np.diag([-1, -1e-6]), B=[1, 1e-10], C=[1, 1]),
    "eight lags": DDAE(A=np.eye(8, k=-1) - np.eye(8), B=np.eye(8, 1), C=np.eye(1, 8, 7)),
}


@pytest.mark.parametrize("name", SETTLING)
def test_the_default_times_show_all_of_a_step_and_little_more(name):
    final = SETTLING[name](0)[0, 0, 0].real
    for _, model in disguises(SETTLING[name]) if SETTLING[name].size else [(1, SETTLING[name])]:
        y = step_response(model).y[:, 0]
        unsettled = np.flatnonzero(np.abs(y - final) > 0.005 * np.ptp(y))
        assert 0.3 * len(y) < unsettled[-1] < 0.9 * len(y)


def test_growth_is_shown_without_overflow():
    y = np.abs(impulse_response(one_delay(1, 0, -2)).y)
    assert 10 < y.max() < 1000


@pytest.mark.parametrize(
    ("model", "least", "most"),
    [
        (DDAE(A=0.0, B=[None, 1.0], delays=[0, 2e-9]), 3e-9, 2e-8),
        (DDAE(A=[[0, 1e3], [-1e3, 0]], B=[1, 0]), 0.02, 0.5),
        (one_delay(0, -1, 1), 5, 100),
        (DDAE(D=2.0), 1, 1),
    ],
    ids=["integrator", "oscillator", "lossless echo", "gain"],
)
def test_responses_that_have_no_settling_time(model, least, most):
    assert least <= step_response(model).t[-1] <= most
