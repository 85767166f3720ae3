"""A coherence beside a response gives its uncertainty. The truth is a simulated H1 estimate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import realize
from tests.formats.test_containers import as_mat, as_uff


def stage(hz):
    s = 2j * np.pi * hz
    modes = 1 / s**2 - 0.3 / (s**2 + 45 * s + 1130**2) + 0.2 / (s**2 + 135 * s + 4500**2)
    return modes * np.exp(-350e-6 * s)


def averaged(truth, noise, averages=16, seed=0):
    """The H1 estimate and the coherence, from random inputs and output noise of this size."""
    u, v = np.random.default_rng(seed).normal(size=(2, averages, len(truth), 2)) @ [1, 1j]
    y = truth * u + noise * v
    uu, yy, yu = ((a * b.conj()).mean(axis=0) for a, b in ((u, u), (y, y), (y, u)))
    return yu / uu, abs(yu) ** 2 / (uu * yy).real


def table(heading, *columns):
    return "\n".join([heading, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def codes(data):
    return [note.code for note in data.notes]


HZ = np.geomspace(2, 2000, 300)
S, STAGE = 2j * np.pi * HZ, stage(HZ)
H, COHERENCE = averaged(STAGE, 0.1 * abs(STAGE))
OTHER = COHERENCE**3


def expected(coherence=COHERENCE):
    return abs(H) * np.sqrt((1 - coherence) / (16 * coherence))


@pytest.mark.parametrize(
    ("above", "heading", "scale"),
    [
        ("Averages: 16", "Coherence", 1),
        ("Number of averages,16", "coh", 1),
        ("# H1, Hann, 16 averages", "gamma^2", 1),
        ("NumAvg = 16", "γ²", 1),
        ("Avg count: 16", "Coherence (%)", 100),
        ("Averaging: 16", "Magnitude squared coherence", 100),
        ("Mittelungen: 16", "Kohärenz", 1),
    ],
)
def test_headings_and_stated_averages(read_text, above, heading, scale):
    data = read_text(
        table(f"{above}\nf (Hz),{heading},re,im", HZ, scale * COHERENCE, H.real, H.imag)
    )
    assert_allclose(data.uncertainty.ravel(), expected())
    assert "uncertainty_from_coherence" in codes(data)
    assert "columns_unused" not in codes(data)


@pytest.mark.parametrize("averages", [8, 64])
@pytest.mark.parametrize("delay", [0, 5e-3])
def test_the_scatter_gives_the_averages(read_text, averages, delay):
    truth = STAGE * np.exp(-delay * S)
    values, coherence = averaged(truth, abs(truth) * np.geomspace(0.3, 0.02, 300), averages)
    data = read_text(table("f,H,coh", HZ[::-1], values[::-1], coherence[::-1]))
    scores = abs(values - truth) / data.uncertainty.ravel()
    assert np.median(scores) == pytest.approx(np.sqrt(np.log(2)), rel=0.25)


@pytest.mark.parametrize("decimals", [2, 12])
def test_no_sample_is_exact_or_without_weight(read_text, decimals):
    values, coherence = H.copy(), COHERENCE.round(decimals)
    values[[10, 20]], coherence[[10, 30, 40, 50, 60]] = 0, [0, 0, 1, np.nan, 9.91e37]
    data = read_text(table("Averages: 16\nf,H,coh", HZ, values, coherence))
    ratios = data.uncertainty.ravel() / expected()
    assert ratios[30] > 50
    assert_allclose(np.log10(np.delete(ratios, 30)), 0, atol=0.5)


@pytest.mark.parametrize("coherence", [np.ones(300), -COHERENCE, 500 * COHERENCE])
def test_a_coherence_that_tells_nothing_is_named(read_text, coherence):
    data = read_text(table("f,H,Coherence", HZ, H, coherence))
    assert data.uncertainty is None
    assert "coherence_unused" in codes(data)


@pytest.mark.parametrize(
    ("heading", "columns"),
    [
        ("H11,Coherence,H21,Coherence", (H, COHERENCE, H, OTHER)),
        ("H11,H21,Coh21,Coh11", (H, H, OTHER, COHERENCE)),
        ("tip,base,base coherence,tip coherence", (H, H, OTHER, COHERENCE)),
    ],
)
def test_each_entry_gets_its_own(read_text, heading, columns):
    content = table(f"Averages: 16\nf,{heading}", HZ, *columns)
    both = read_text(content, outputs=[1, 2]).uncertainty[:, :, 0].T
    assert_allclose(both, [expected(), expected(OTHER)])
    assert_allclose(read_text(content, outputs=2).uncertainty.ravel(), expected(OTHER))


def test_one_coherence_serves_a_ratio_and_no_matrix(read_text):
    content = table("Averages: 16\nf,A,B,coh", HZ, S, S * H, COHERENCE)
    assert_allclose(read_text(content, inputs="A").uncertainty.ravel(), expected())
    assert "coherence_unused" in codes(read_text(table("f,H11,H21,coh", HZ, H, H, COHERENCE)))


def test_mat_and_uff(read_text):
    matrices = {"H": np.array([[H, H]]), "coh": np.array([[COHERENCE, OTHER]])}
    data = read_text(as_mat({"f": HZ, **matrices, "navg": 16}), "a.mat")
    assert_allclose(data.uncertainty[:, 0].T, [expected(), expected(OTHER)])
    sets = [as_uff(H), as_uff(H, reference=2), as_uff(OTHER, kind=6, reference=2)]
    assert "coherence_unused" in codes(read_text(b"".join(sets), "a.uff"))
    content = b"".join([*sets, as_uff(COHERENCE, kind=6)]).replace(b"NONE\n", b"16 averages\n", 1)
    data = read_text(content, "a.uff")
    assert_allclose(data.uncertainty[:, 0].T, [expected(), expected(OTHER)], rtol=1e-3)


def test_a_motion_stage_gets_its_six_states_and_its_delay(read_text):
    hz = np.linspace(2, 2000, 400)
    values, coherence = averaged(stage(hz), 0.05 * abs(stage(hz)))
    columns = hz, 20 * np.log10(abs(values)), np.angle(values, deg=True), coherence.round(4)
    result = realize.fit(read_text(table("f (Hz),Gain (dB),Phase (deg),Coherence", *columns)))
    assert result.order == 6
    assert [delay.value for delay in result.delays] == pytest.approx([350e-6], rel=0.01)
