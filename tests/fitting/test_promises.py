"""What `realize.fit` promises of its options and verdicts, on synthetic data."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

import realize
from realize import DDAE, FrequencyResponse, TimeRecord, analysis, structures
from realize.errors import InputError
from realize.report import plot_delay_cost

S = 1j * np.linspace(0.05, 10, 120)


def measured(values, noise=1e-3, **labels):
    error = np.random.default_rng(0).normal(0, noise, (*values.shape, 2)) @ [1, 1j]
    return FrequencyResponse(values + error, omega=S.imag, **labels)


def lead_of(result):
    found = re.search(r"leads its input by ([\d.]+) (m?)s", " ".join(result.notes))
    return found and float(found[1]) * (1e-3 if found[2] else 1)


@pytest.mark.parametrize("structure", ["loop", "dead_time", "rational"])
def test_data_that_leads_its_input_gets_a_note_and_no_exploding_model(structure):
    result = realize.fit(measured(0.9 * np.exp(0.3 * S), kind="S"), structure)
    assert lead_of(result) == pytest.approx(0.3, rel=0.01)
    assert result.stable
    step = realize.simulation.step_response(result, np.linspace(0, 100, 200)).y
    assert np.abs(step[-50:]).max() < 10


def test_the_loop_that_fits_a_lead_is_called_unstable_and_the_advice_works():
    data = measured(0.9 * np.exp(0.3 * S), kind="S")
    result = realize.fit(data, "loop", stable=False)
    assert (result.error < 0.01, result.stable, result.passive) == (True, False, False)
    seconds = float(re.search(r"exp\(−s·([^)]+)\)", " ".join(result.notes))[1])
    mended = realize.fit(measured(data.values.ravel() * np.exp(-S * seconds), 0, kind="S"))
    assert (mended.error < 0.01, mended.passive, lead_of(mended)) == (True, True, None)


def test_a_lead_is_found_in_one_entry_of_a_network():
    through = np.exp(0.5 * S) / (0.1 * S + 1)
    values = np.moveaxis([[0.05 + 0 * S, through], [through, 0.05 + 0 * S]], -1, 0)
    assert lead_of(realize.fit(measured(values), "rational")) == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("values", [(1 + S) / (1 + S / 30), S**2 / (S + 20) ** 2, (S + 0.5) ** 0.5])
def test_a_rising_phase_alone_is_no_lead(values):
    assert lead_of(realize.fit(measured(values), "rational")) is None


def test_a_stable_fit_stays_stable_when_its_fixed_delays_change_a_little():
    # This is stable, but only while one delay is exactly twice the other.
    data = measured(1 / (1 - 0.75 * np.exp(-S) + 0.5 * np.exp(-2 * S)))
    options = {"structure": realize.structures.difference(1.0, 2.0)}
    assert not realize.fit(data, stable=False, **options).stability.strongly_stable
    assert realize.fit(data, **options).stability.strongly_stable


def test_a_false_verdict_is_withdrawn_by_the_second_opinion(monkeypatch):
    tame = DDAE(A=-1.0, B=1.0, C=0.5)
    stable, passive = realize.stability(tame), analysis.passivity(tame, kind="S")
    monkeypatch.setattr("realize.analysis._confirmation.stability", lambda model: stable)
    monkeypatch.setattr("realize.fitting._passive._enforce.passivity", lambda model: passive)
    for gain, expected in [(0.3, True), (2.0, False), (1e20, False)]:
        data = measured(0.1 * max(gain, 1) / (1 + gain * np.exp(-0.7 * S)), 0, kind="S")
        result = realize.fit(data, "loop", order=0, delays=[0.7], stable=False)
        assert (result.stable, result.stability.decided) == (expected, expected)
        assert result.passive is expected


def test_a_fitted_delay_names_itself_to_the_analysis_and_the_plot():
    plant = DDAE(A=[-1.0, None, -2.0], B=[None, 1.0, None], C=1.0, delays=[0, 0.3, 1])
    result = realize.fit(measured(plant(S), 0), "dead_time_loop", order=1)
    dead_time, loop = result.delays
    critical = np.arccos(-1 / 2) / np.sqrt(3)
    assert realize.stable_delays(result, loop, 10) == [(0, pytest.approx(critical))]
    assert analysis.delay_margin(result, loop) == pytest.approx(critical)
    assert realize.stable_delays(result, dead_time, 10) == [(0, 10)]
    assert realize.stable_delays(result, 1, 10) == [(0, 10)]
    assert plot_delay_cost(result, index=loop).lines[1].get_xdata() == pytest.approx([1.0])
    foreign = replace(loop, value=7.0)
    with pytest.raises(InputError, match="no delay near 7 s"):
        analysis.delay_margin(result, foreign)
    with pytest.raises(InputError, match="not one of this result's"):
        plot_delay_cost(result, index=foreign)


def test_an_order_that_only_some_rivals_have_can_be_asked_of_a_drive(measurements):
    log = loadmat(measurements / "plants" / "two_mass_drive.mat")
    u, y = log["iq_adx"].ravel(), log["theta_mx"].ravel()
    data = realize.estimate_response(TimeRecord(t=np.arange(len(u)) / 2500, u=u, y=y))
    assert realize.fit(data, order=4).model.order == 4


def test_an_order_beyond_the_samples_is_refused_with_one_that_works():
    data, t = measured(np.exp(-S) / (S + 1))[:30], np.arange(100.0)
    with pytest.raises(InputError, match=r"holds 60 real values.*at most 12"):
        realize.fit(data, order=1000)
    assert realize.fit(data, "dead_time", order=12).model.order == 12
    with pytest.raises(InputError, match="holds 100 real values"):
        realize.fit(TimeRecord(t=t, u=t > 9, y=np.tanh(t)), order=1000)


STEP = TimeRecord(t=np.arange(60.0), u=np.arange(60) > 9, y=np.tanh(np.arange(-14, 46).clip(0) / 9))
LAG = measured(0.9 * np.exp(-S) / (S + 1), kind="S")


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (
            LAG,
            {
                "structure": "dead_time",
                "tol": 0.1,
                "order": np.int64(1),
                "delays": [(0.5, np.inf)],
                "weight": "relative",
                "stable": False,
                "passive": True,
                "robust": True,
                "dc": np.array([[0.9]]),
            },
        ),
        (LAG, {"structure": structures.dead_time(1.0), "weight": np.linspace(1, 2, 120)}),
        (STEP, {"structure": "dead_time", "order": 1, "robust": True, "intersample": "held"}),
    ],
    ids=["response", "objects", "record"],
)
def test_the_report_repeats_the_call_with_all_its_options(data, options, tmp_path, monkeypatch):
    result = realize.fit(data, **options)
    monkeypatch.setattr("realize.report._page.sections", lambda result: [])
    realize.write_report(result, tmp_path / "page.html")
    call = re.search(r"repeat the fit</h2>\s*<pre>(.*)</pre>", (tmp_path / "page.html").read_text())
    monkeypatch.setattr(
        realize, "fit", lambda data, structure, **rest: {"structure": structure, **rest}
    )
    repeated = eval(html.unescape(call[1]), {"realize": realize, "data": data, **options})
    np.testing.assert_equal(repeated, options)
