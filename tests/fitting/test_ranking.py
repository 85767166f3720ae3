"""The table of candidates tells the truth about each choice, on synthetic data."""

import logging
from functools import cache

import numpy as np
import pytest

import realize
from realize import FrequencyResponse
from tests.fitting.systems import System

OMEGA = np.linspace(0.05, 12, 120)
NOISE = 0.02
LAG = System(lambda s: np.exp(-1.5 * s) / (s + 1), [1.5]).sampled(OMEGA, NOISE)
GLITCH = FrequencyResponse(LAG.values + (OMEGA[40] == OMEGA)[:, None, None], omega=OMEGA)
CASES = {
    "plain": (LAG, {}),
    "tol": (System(lambda s: np.exp(-2 * s - s**0.5), []).sampled(OMEGA), {"tol": 0.02}),
    "order": (LAG, {"order": 2}),
    "stable": (System(lambda s: np.exp(-s) / (s - 0.5), []).sampled(OMEGA, NOISE), {"order": 1}),
    "robust": (GLITCH, {"robust": True}),
    "dc": (LAG, {"dc": 1.01}),
    "passive": (
        FrequencyResponse(1.02 * LAG.values, omega=OMEGA, kind="S"),
        {"passive": True, "order": 1},
    ),
}


@cache
def fitted(case):
    data, options = CASES[case]
    return realize.fit(data, "dead_time", **options)


@pytest.mark.filterwarnings("ignore:Enforcing passivity")
@pytest.mark.parametrize(
    ("case", "reason"),
    [
        ("plain", "lowest score"),
        ("tol", "meet tol"),
        ("order", "have order 2"),
        ("stable", "are stable"),
        ("robust", "1 glitch left out"),
        ("dc", "refitted to dc"),
        ("passive", "made passive"),
    ],
)
def test_the_chosen_row_describes_the_returned_model(case, reason):
    result = fitted(case)
    chosen, *others = result.candidates
    assert (chosen.chosen, chosen.score, any(row.chosen for row in others)) == (True, 0, False)
    assert (chosen.structure, chosen.order) == (result.structure, result.model.order)
    assert (chosen.parameter_count, chosen.error) == (result.parameter_count, result.error)
    assert chosen.delays == tuple(sorted(delay.value for delay in result.delays))
    assert reason in chosen.reason


def test_the_score_is_the_bic_for_the_true_noise():
    chosen, *others = fitted("plain").candidates
    count = 2 * len(OMEGA)

    def bic(row):
        size = row.parameter_count + 2 * len(row.delays)
        return count * (row.error / NOISE) ** 2 + size * np.log(count)

    assert len(others) >= 2
    for row in others:
        assert row.score == pytest.approx((bic(row) - bic(chosen)) / np.log(count), rel=0.25)


def test_a_model_that_an_option_ruled_out_says_so():
    ahead = [row for row in fitted("order").candidates if row.score < 0]
    assert [(row.order, row.reason) for row in ahead] == [(1, "does not have order 2")]
    (unstable,) = (row for row in fitted("stable").candidates if row.reason == "not stable")
    assert unstable.error == pytest.approx(NOISE, rel=0.15)
    assert unstable.delays == pytest.approx([1], abs=0.01)
    missed = [row.reason == "misses tol" for row in fitted("tol").candidates]
    assert any(missed)
    assert missed == [row.error > 0.02 for row in fitted("tol").candidates]


def test_notes_have_codes():
    assert fitted("robust").as_json()["note_codes"] == ["glitches"]
    assert "stability_cost" in fitted("stable").as_json()["note_codes"]


def test_the_stages_are_logged(caplog):
    with caplog.at_level(logging.INFO, "realize.fitting"):
        realize.fit(LAG, "rational", order=0)
    assert caplog.messages[0] == "Searching on 120 of 120 frequencies"
    assert caplog.messages[-1].startswith("The winner is rational (order 0")
