"""No verdict depends on units, and none is wrong however large or small a gain is."""

import numpy as np
import pytest

import realize
from realize import DDAE, analysis
from realize.analysis import passivity, stability
from realize.errors import AnalysisError
from tests.analysis.examples import disguised
from validation.scaled_systems import (
    PASSIVITY_FAMILIES,
    STABILITY_FAMILIES,
    circuit,
    line,
    mesh,
    outcome,
    rescaled,
)


def outcomes(family, count, gain_decades, unit_decades):
    return [outcome(family, seed, gain_decades, unit_decades)[1] for seed in range(count)]


@pytest.mark.parametrize("family", STABILITY_FAMILIES)
def test_stability_is_decided_in_any_units_and_never_wrong_at_any_gain(family):
    assert set(outcomes(family, 12, 3, 15)) == {"right"}
    extreme = outcomes(family, 25, 15, 15)
    assert "wrong" not in extreme
    assert extreme.count("undecided") <= 2


@pytest.mark.parametrize("family", PASSIVITY_FAMILIES)
def test_passivity_is_decided_at_ordinary_levels_and_never_wrong_over_twelve_decades(family):
    assert set(outcomes(family, 3, 3, 6)) == {"right"}
    assert "wrong" not in outcomes(family, 5, 6, 15)


@pytest.mark.parametrize("gain", [1e11, 1e12, 1e15, 1e59])
def test_a_huge_echo_is_unstable_at_the_logarithm_of_its_gain(gain):
    model = DDAE(E=0.0, A=[-1.0, gain], B=1.0, C=1.0, delays=[0, 1])
    verdict, kind = stability(model), realize.classify(model)
    assert (verdict.stable, verdict.decided) == (False, True)
    assert verdict.abscissa == pytest.approx(np.log(gain))
    assert (kind.kind, kind.shifts) == ("neutral", 0)
    assert not passivity(model, kind="S")


def test_an_echo_is_not_lost_beside_a_huge_delayed_term():
    # det = (s + 2)(1 − 2 z) − z / 2, whose chain lies at log 2.
    A = [[[-2, 0], [1e-14, -1]], [[0, 5e13], [0, 2]]]
    verdict = stability(DDAE(E=np.diag([1, 0]), A=A, delays=[0, 1]))
    assert (verdict.stable, verdict.decided) == (False, True)
    assert verdict.difference_radius == pytest.approx(2)


def test_a_rank_decision_that_hides_a_root_leaves_every_verdict_undecided():
    # The determinant has a root near +1e12, and E is within the tolerance of singular.
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    E, A = turn @ np.diag([1, -1e-12]) @ turn, -turn @ turn
    model = DDAE(E=E, A=[A, 0.1 * A], B=[1, 0], C=[0.1, 0], delays=[0, 1])
    for verdict in (stability(model), passivity(model, kind="S")):
        assert not verdict
        assert not verdict.decided
        assert "rests on a rank decision" in str(verdict)
    with pytest.raises(AnalysisError, match="rank decision"):
        realize.stable_delays(model, 1, 5.0)


def test_an_unstable_root_stands_beside_such_a_decision():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    verdict = stability(DDAE(E=turn @ np.diag([1, 1e-12]) @ turn, A=turn @ np.diag([3, -1]) @ turn))
    assert (verdict.stable, verdict.decided) == (False, True)
    assert verdict.roots[0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("model", "kind", "value"),
    [
        (DDAE(A=0.0, B=1.0, C=1e12, D=-1.0), "Z", -1.0),
        (DDAE(A=-1e-3, B=1.0, C=1e15, D=-1e-6), "Z", -1e-6),
        (DDAE(D=[[1e7, 0], [0, -1e-5]]), "H", -1e-5),
        (DDAE(D=[[0, 1], [-1, -1e-15]]), "H", -1e-15),
        (DDAE(E=np.eye(2, k=1), A=np.eye(2), B=[0, -1], C=[1e9, 0], D=-1e-9), "Z", -1e-9),
    ],
    ids=["capacitor", "leaky capacitor", "two ports", "transformer", "inductor"],
)
def test_a_negative_resistance_is_not_hidden_by_a_large_value_elsewhere(model, kind, value):
    verdict = passivity(model, kind=kind)
    assert (verdict.passive, verdict.decided) == (False, True)
    assert verdict.value == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize(("kind", "slope", "level"), [("S", 1e-25, 0.5), ("Z", -1e-25, 1e6)])
def test_a_tiny_term_in_s_takes_over_in_the_end(kind, slope, level):
    model = DDAE(E=np.eye(2, k=1), A=np.eye(2), B=[0, -1], C=[slope, 0], D=level)
    verdict = passivity(model, kind=kind)
    assert (verdict.passive, verdict.decided) == (False, True)


def shorted_lines(ohms, delay):
    """Z = ohms · tanh(s · delay), written in four ways."""
    yield DDAE(E=0.0, A=[-1.0, -1.0], B=1.0, C=2 * ohms, D=-ohms, delays=[0, 2 * delay])
    # The waves at both ends are the variables.
    A = [-np.eye(2), [[0, 1], [-1, 0]]]
    C = [[[1, 0]], [[0, 1]]]
    yield DDAE(E=np.zeros((2, 2)), A=A, B=[ohms, 0], C=C, delays=[0, delay])
    yield circuit([("T", 1, 0, ohms, delay)], [1], "Z")
    # (1 − z)² / (1 − z²) has roots on the axis that the port does not see.
    C = ohms * np.array([1, -2, 1]).reshape(3, 1, 1)
    yield DDAE(E=0.0, A=[-1.0, 0, 1.0], B=1.0, C=C, delays=[0, 2 * delay, 4 * delay])


@pytest.mark.parametrize(("ohms", "delay"), [(1.0, 1.0), (50.0, 1e-9)])
def test_a_shorted_lossless_line_is_passive(ohms, delay):
    for model in shorted_lines(ohms, delay):
        assert model(0.3 / delay).item() == pytest.approx(ohms * np.tanh(0.3))
        verdict = passivity(model, kind="Z")
        assert (verdict.passive, verdict.value) == (True, 0)
        assert not passivity(realize.series(model, -1.0), kind="Z")


@pytest.mark.parametrize("kind", ["Z", "Y", 50.0])
def test_the_charge_between_two_capacitors_does_not_count_as_instability(kind):
    elements = [("R", 1, 2, 10.0), ("C", 2, 3, 1e-9), ("C", 3, 0, 3e-9)]
    assert not stability(circuit(elements, [1], kind)).decided
    assert passivity(circuit(elements, [1], kind))
    elements[2] = ("C", 3, 0, -0.9e-9)
    assert not passivity(circuit(elements, [1], kind))


@pytest.mark.parametrize("seed", [69, 332, 803])
def test_rounding_far_below_the_poles_of_a_mesh_is_no_violation(seed):
    assert outcome(mesh, seed, 3, 6) == (True, "right")


def test_a_line_that_nearly_matches_the_reference_of_its_scattering_form_is_decided():
    assert outcome(line, 20089, 3, 6) == (True, "right")


def test_a_verdict_is_true_only_if_it_is_favourable():
    lag = DDAE(A=-1.0, B=1.0, C=1.0)
    assert [bool(stability(DDAE(A=a))) for a in (-1.0, 0.0, 1.0)] == [True, False, False]
    assert [bool(passivity(realize.series(g, lag), kind="S")) for g in (1, 2)] == [True, False]
    assert [bool(realize.classify(DDAE(E=0.0, A=a))) for a in (1.0, 0.0)] == [True, False]
    echo = DDAE(E=0.0, A=[-1.0, 0.5], delays=[0, 1])
    assert [bool(analysis.check_history(echo, past)) for past in (0.0, 1.0)] == [True, False]


@pytest.mark.parametrize("seed", range(12))
def test_a_root_on_the_axis_is_never_taken_for_either_side(seed):
    rng = np.random.default_rng(seed)
    share = rng.uniform(0.1, 0.9)
    for model in [
        DDAE(A=[-share, share], delays=[0, 1]),
        DDAE(E=0.0, A=[-1.0, 1 - share, share], delays=[0, 1, 2]),
        DDAE(
            E=np.diag([1, 0]), A=[[[-1, 1], [0, -1]], [[0, 0], [share, 1 - share]]], delays=[0, 1]
        ),
    ]:
        assert not stability(rescaled(disguised(model, seed), rng, 15)).decided


@pytest.mark.parametrize(
    ("netlist", "kind"),
    [
        ("L124 C233 C343 R402 C202 C301 C141", "Z"),
        ("L123 L234 C344 L401 R202 R304 L141", "Y"),
        ("C123 L233 L342 L401 L203 L301 L142", 1.0),
        ("C124 R231 C342 R403 R204 L301 L143", 1.0),
        ("C124 C234 C342 L401 L203 R301 C143", "Y"),
    ],
)
def test_floating_capacitors_and_inductor_loops_are_passive(netlist, kind):
    # Each word is a letter, two nodes and a value. A resistor's value is its conductance.
    words = [(word[0], *map(int, word[1:])) for word in netlist.split()]
    model = circuit([(k, a, b, 1 / v if k == "R" else v) for k, a, b, v in words], [1, 3], kind)
    assert passivity(model)
    assert stability(model).bounds[0] <= 0
