"""Passivity verdicts against closed forms and dense grids."""

import numpy as np
import pytest

from realize import DDAE, Ports
from realize.analysis import passivity
from realize.errors import InputError


def largest_gain(model, omega):
    return np.linalg.svd(model(1j * omega), compute_uv=False)[:, 0]


def least_resistance(model, omega):
    H = model(1j * omega)
    return np.linalg.eigvalsh((H + H.conj().mT) / 2)[:, 0]


def inside(omega, bands):
    return np.any([(omega >= low) & (omega <= high) for low, high in [(-2, -1), *bands]], axis=0)


def line(rho, gain=1.0, delay=1.0):
    """A line whose ends reflect by rho. The variables are the waves launched at its two ends."""
    swap, one = gain * np.array([[0, 1.0], [1, 0]]), np.eye(2)
    return DDAE(
        E=0 * one,
        A=[-one, -rho * swap],
        B=(1 + rho) * one,
        C=[None, (1 - rho) * swap],
        D=rho * one,
        delays=[0, delay],
        ports=Ports(kind="S"),
    )


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_a_narrow_resonance_has_its_exact_band(unit):
    width, peak = 1e-5, 1.001
    A = unit * np.array([[0, 1], [-1, -width]])
    model = DDAE(A=A, B=[None, [[0], [unit]]], C=[[0, peak * width]], delays=[0, 3 / unit])
    verdict = passivity(model, kind="S")
    half = width * np.sqrt(peak**2 - 1) / 2
    assert (verdict.passive, verdict.decided) == (False, True)
    assert verdict.value == pytest.approx(peak, rel=1e-9)
    edges = np.sqrt(1 + half**2) + np.array([[-half, half]])
    np.testing.assert_allclose(np.array(verdict.bands) / unit, edges, rtol=1e-9)


def test_a_lossless_line_is_passive_and_a_trace_of_gain_is_not():
    assert passivity(line(0.6)).passive
    assert passivity(line(0.6)).value == pytest.approx(1, abs=1e-12)
    active = passivity(line(0.6, 1 + 1e-7))
    assert not active.passive
    assert active.bands[-1][1] == np.inf


def test_unrelated_feedthroughs_line_up_at_some_high_frequency():
    model = DDAE(D=[0.4, -0.31, -0.3], delays=[0, 1, 2**0.5])
    verdict = passivity(model, kind="S")
    assert verdict.value == pytest.approx(1.01, abs=1e-9)
    assert verdict.bands[-1][1] == np.inf
    assert "not passive" in str(verdict)


def test_related_feedthroughs_cannot_line_up():
    # |1 + z − z²|² = 3 − 2 cos 2θ
    verdict = passivity(DDAE(D=[0.44, 0.44, -0.44], delays=[0, 1, 2]), kind="S")
    assert verdict.passive
    assert verdict.value == pytest.approx(0.44 * 5**0.5)


def test_a_violation_far_above_the_ripples_is_found():
    bump = DDAE(
        A=[[0, 1e6], [-1e6, -1e5]],
        B=[0, 1e5],
        C=[None, [[0, 0.3]], None],
        D=[None, None, 0.71],
        delays=[0, 1, np.pi],
    )
    verdict = passivity(bump, kind="S")
    assert verdict.value == pytest.approx(1.01, abs=1e-6)
    assert verdict.omega == pytest.approx(1e6, rel=1e-3)
    assert 0.98e6 < verdict.bands[0][0] < verdict.bands[-1][1] < 1.02e6


def test_an_impedance_with_an_echo():
    verdict = passivity(DDAE(D=[50.0, 100.0], delays=[0, 1]), kind="Z")
    assert verdict.value == pytest.approx(-50)
    np.testing.assert_allclose(verdict.bands[0], [2 * np.pi / 3, 4 * np.pi / 3], rtol=1e-8)
    assert passivity(DDAE(D=[50.0, 49.0], delays=[0, 1]), kind="Z").value == pytest.approx(1)


def test_a_faint_delayed_path_outlasts_the_resistance_of_a_lag():
    # Re H = (1 + ε cos ω − ε ω sin ω) / (1 + ω²) is first negative just above 1 / ε.
    verdict = passivity(DDAE(A=-1.0, B=[[[1.0]], [[1e-2]]], C=1.0, delays=[0, 1]), kind="Y")
    assert not verdict.passive
    assert 100 < verdict.bands[0][0] < 100 + 2 * np.pi
    assert passivity(DDAE(A=-1.0, B=1.0, C=1.0), kind="Y").passive


INDUCTOR = {"E": [[0, 1], [0, 0]], "A": np.eye(2), "B": [0, -1]}


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"A": 0.0, "B": 1.0, "C": 2.0}, True),
        ({"A": 0.0, "B": 1.0, "C": -2.0}, False),
        ({"A": 0.0, "B": 1.0, "C": 2.0, "D": -0.01}, False),
        ({**INDUCTOR, "C": [3, 0], "D": 1.0}, True),
        ({**INDUCTOR, "C": [-3, 0], "D": 1.0}, False),
        ({"A": [[0, 1], [-1, 0]], "B": [0, 1], "C": [0, 1]}, True),
        ({"E": 0.0, "A": [-1.0, 1.0], "B": 1.0, "C": 100.0, "D": -50.0, "delays": [0, 2]}, True),
        ({"A": 1.0, "B": 1.0, "C": -1.0}, False),
        ({"D": [[0, 5.0], [-5.0, 0]]}, True),
    ],
    ids=["C", "-C", "C-R", "L+R", "-L+R", "LC", "open line", "unstable", "gyrator"],
)
def test_lossless_elements(arguments, expected):
    assert passivity(DDAE(**arguments), kind="Z").passive is expected


def test_an_unstable_model_with_a_small_gain_is_not_passive():
    verdict = passivity(DDAE(A=1.0, B=1.0, C=0.1), kind="S")
    assert (verdict.passive, verdict.value) == (False, np.inf)
    assert "unstable" in str(verdict)


@pytest.mark.parametrize("kind", ["S", "Z"])
@pytest.mark.parametrize("seed", range(6))
def test_bands_agree_with_a_dense_grid(seed, kind):
    rng = np.random.default_rng(seed)
    n, delays = 6, np.append(0, rng.uniform(0.2, 2, 2))
    skew = rng.normal(size=(n, n)) * 3
    A = [skew - skew.T - np.eye(n), rng.normal(size=(n, n)) * 0.1 * (seed % 2), None]
    model = DDAE(
        A=A,
        B=rng.normal(size=(n, 2)),
        C=rng.normal(size=(3, 2, n)) * 0.25,
        D=rng.normal(size=(3, 2, 2)) * 0.05
        + (kind == "Z") * np.outer([0.6, 0, 0], np.eye(2)).reshape(3, 2, 2),
        delays=delays,
    )
    verdict, omega = passivity(model, kind=kind), np.linspace(0, 60, 12_000)
    excess = largest_gain(model, omega) - 1 if kind == "S" else -least_resistance(model, omega)
    found = verdict.value - 1 if kind == "S" else -verdict.value
    assert excess.max() - 1e-10 <= found <= excess.max() + 1e-4
    np.testing.assert_array_equal(inside(omega, verdict.bands), excess > 0)


def test_bad_arguments_name_the_remedy():
    with pytest.raises(InputError, match="Give kind='S'"):
        passivity(DDAE(D=0.5))
    with pytest.raises(InputError, match="Use one of 'S', 'Y'"):
        passivity(DDAE(D=0.5), kind="scattering")
    with pytest.raises(InputError, match="hinf_norm"):
        passivity(DDAE(D=[[0.5, 0.5]]), kind="S")


def test_a_huge_impedance_near_0_hz_hides_no_negative_resistance():
    verdict = passivity(DDAE(A=np.diag([-1e-12, -1]), B=[1, 1], C=[1, 1], D=-1e-4), kind="Z")
    assert not verdict.passive
    assert verdict.value == pytest.approx(-1e-4)
    assert verdict.bands[0][0] == pytest.approx(9999**0.5, rel=1e-4)


def test_frequencies_come_in_hertz_too():
    # |H|² = 1 / (1 − f² + f⁴), with f in units of 50 Hz.
    omega = 2 * np.pi * 50
    model = DDAE(A=omega * np.array([[0, 1], [-1, -1]]), B=[0, omega], C=[1, 0])
    verdict = passivity(model, kind="S")
    assert verdict.hz == pytest.approx(50 / np.sqrt(2), rel=1e-4)
    np.testing.assert_allclose(verdict.bands_hz, [[0, 50]], atol=0.01)
