"""`fit(record, method="loewner")`, on records that the FFT makes from a closed form."""

import numpy as np
import pytest

import realize
from realize.errors import FitError

DT, PERIOD = 0.1, 512


def H(s):
    return 1 / (s + 1 + 0.6 * np.exp(-2.03 * s))


def multisine_record(lines):
    """Three periods in steady state, with 1% of noise on the output."""
    rng, s = np.random.default_rng(0), 2j * np.pi * np.fft.rfftfreq(PERIOD, DT)
    spectrum = np.exp(2j * np.pi * rng.random(len(s))) * np.isin(np.arange(len(s)), lines)
    u, y = (np.tile(np.fft.irfft(each), 3) for each in (spectrum, spectrum * H(s)))
    y += 0.01 * y.std() * rng.normal(size=len(y))
    return realize.TimeRecord(t=DT * np.arange(len(u)), u=u, y=y + 5)


@pytest.fixture(scope="module")
def result():
    return realize.fit(multisine_record(range(1, 80)), "loop", method="loewner")


def test_the_loop_is_found_from_the_record(result):
    (delay,), s = result.delays, 1j * np.linspace(0.2, 9, 50)
    assert (result.order, result.stable, delay.established) == (1, True, True)
    assert abs(delay.value - 2.03) < 4 * delay.std < 0.01
    np.testing.assert_allclose(result.model(s).ravel(), H(s), rtol=0.005)


def test_every_stage_runs_and_the_simulation_leaves_the_noise(result):
    names = "estimate smoothing realization delay polish refinement stability simulation"
    assert [stage.name for stage in result.stages] == names.split()
    assert result.stages[-1].error == pytest.approx(0.01, rel=0.1)


def test_a_record_that_shows_no_response_is_refused_with_a_remedy_that_works():
    t = np.arange(100.0)
    record = realize.TimeRecord(t=t, u=np.ones(100), y=-np.expm1(-t / 10))
    for each in (record, multisine_record([8])):
        with pytest.raises(FitError, match="method='auto'"):
            realize.fit(each, method="loewner")
    assert realize.fit(record, "rational", order=1).error < 1e-3
