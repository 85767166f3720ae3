import numpy as np
import pytest
from numpy.testing import assert_allclose

from realize.errors import FormatError
from tests.formats.test_time_tables import said, table

HZ = np.linspace(100, 4000, 40)
H = 3 * np.exp(-2j * np.pi * HZ * 4e-4) / (1 + 1j * HZ / 500)
DB, RAD, DEG = 20 * np.log10(abs(H)), np.angle(H), np.angle(H, deg=True)
SPICE = [f"({db:e}dB,{deg:e}°)" for db, deg in zip(DB, DEG, strict=True)]


@pytest.mark.parametrize(
    "content",
    [
        table("f,re,im", HZ, H.real, H.imag),
        table("Frequency (kHz),Magnitude,Phase (rad)", HZ / 1e3, abs(H), RAD),
        table("FREQ [MHZ],GAIN [DB],PHASE [°]", HZ / 1e6, DB, DEG),
        table("f (mHz),mag,phase", HZ * 1e3, DB, DEG),
        table("omega,|H|,arg H", 2 * np.pi * HZ, abs(H), RAD),
        table("phase_deg,freq_ghz,mag_db", DEG, HZ / 1e9, DB),
        table("freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm", HZ, H.real, -H.imag),
        table("Freq,Z' (Ohm),Z'' (Ohm)", HZ, H.real, H.imag),
        table("Frequency,H,Phase\nHz,V/V,deg", HZ, abs(H), DEG),
        table("Frequency unit: kHz\nFrequency,Real,Imaginary", HZ / 1e3, H.real, H.imag),
        table("#,Frequency (Hz),Amplitude (Vpp),Gain (dB),Phase (°)", range(40), HZ, HZ, DB, DEG),
        table("f,Trace 1: Gain: Magnitude (dB),Trace 2: Gain: Phase (°)", HZ, DB, DEG),
        table("Time,f (Hz),Real,Imag,Coherence", range(40), HZ, H.real, H.imag, abs(H)),
        table("f,Real,Imag,dB,deg", HZ, H.real, H.imag, DB, DEG),
        table("f,H", HZ, H),
        table("Freq.\tV(out)", HZ, SPICE, separator="\t"),
        table("Freq.\tV(out)", HZ, [f"{z.real:e},{z.imag:e}" for z in H], separator="\t"),
        table("* Freq(Hz), SPL(dB), Phase(degrees)", HZ, DB, DEG, separator=" "),
        table("f,re,im", [*-HZ, *HZ[::-1]], [*H.real, *H.real[::-1]], [*-H.imag, *H.imag[::-1]]),
    ],
    ids=lambda content: content[:30],
)
def test_headings_and_units(read_text, content):
    data = read_text(content)
    assert_allclose(data.hz, HZ)
    assert_allclose(data.values.ravel(), H, rtol=1e-5)


@pytest.mark.parametrize(
    ("form", "pair"), [("ri", (H.real, H.imag)), ("ma", (abs(H), RAD)), ("db", (DB, DEG))]
)
@pytest.mark.parametrize("axis", [HZ, np.geomspace(1, 100, 40)])
def test_a_sweep_without_headings_is_never_taken_for_a_record(read_text, form, pair, axis):
    content = table("", axis, *pair)
    with pytest.raises(FormatError, match=r"frequency_unit= \(--frequency-unit\)"):
        read_text(content)
    data = read_text(content, frequency_unit="kHz", value_format=form)
    assert_allclose(data.hz, 1e3 * axis)
    assert_allclose(data.values.ravel(), H)


def test_a_sine_test_without_headings_is_a_record(read_text):
    t = np.arange(200) / 10
    assert read_text(table("", t, np.sin(t), 2 * np.sin(t - 1))).dt == pytest.approx(0.1)


@pytest.mark.parametrize(("name", "magnitude"), [("a.frd", DB), ("a.ZMA", abs(H))])
def test_loudspeaker_files_have_fixed_columns(read_text, name, magnitude):
    assert_allclose(read_text(table("", HZ, magnitude, DEG, separator=" "), name).values.ravel(), H)


def test_traces_are_picked_and_divided(read_text):
    content = table("f,A dB,A deg,B dB,B deg", HZ, DB, DEG, 2 * DB, 2 * DEG)
    with pytest.raises(FormatError, match=r"2 traces: 1 'A' and 2 'B'.*--outputs"):
        read_text(content)
    assert_allclose(read_text(content, outputs=[2, "a"]).values[:, :, 0].T, [H**2, H])
    assert_allclose(read_text(content, inputs="A").values.ravel(), H)


def test_entries_make_a_matrix(read_text):
    header = "f," + ",".join(f"Re(S{e}),Im(S{e})" for e in (11, 21, 12, 22))
    content = table(header, HZ, *(k * part for k in (1, 2, 3, 4) for part in (H.real, H.imag)))
    data = read_text(content)
    assert_allclose(data.values[0], H[0] * np.array([[1, 3], [2, 4]]))
    assert data.ports.kind == "S"
    assert_allclose(read_text(content, outputs=2, inputs=1).values.ravel(), 2 * H)


def test_ports_and_band_of_a_network(read_text):
    rows = "".join(f"{f} 11 0 12 0 13 0\n21 0 22 0 23 0\n31 0 32 0 33 0\n" for f in (0.1, 0.3, 0.7))
    content = "# GHz S RI R 50 60 70\n" + rows
    data = read_text(content, "a.s3p", ports=[3, 1], band=(3e8, None))
    assert data.values[0].tolist() == [[33, 31], [13, 11]]
    assert (len(data), data.ports.kind, data.ports.reference_impedance) == (2, "S", (70, 50))
    assert "Kept 2 of 3 samples" in said(data)
    path = read_text(content, "a.s3p", outputs=2, inputs=1)
    assert (path.values[0].item(), path.ports.entry_name(0, 0)) == (21, "port 1→port 2")
    for options, message in [
        ({"ports": 4}, "none of the ports"),
        ({"ports": [1, 1]}, "twice"),
        ({"band": (1, 2)}, "from 100 MHz to 700 MHz"),
        ({"dt": 1}, "does not apply"),
    ]:
        with pytest.raises(FormatError, match=message):
            read_text(content, "a.s3p", **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table("f,Gain (dB)", HZ, DB), "no magnitude with its phase"),
        (table("f,CH1 dB,CH2 deg", HZ, DB, DEG), "no magnitude with its phase"),
        (table("f,Gain,Phase (deg)", HZ, abs(H), DEG), r"\(--value-format\)"),
        (table("f,Mag (V),Phase (deg)", HZ, DB, DEG), "is negative"),
        (table("f,dB,Phase", HZ, DB, RAD / 4), r"\(--phase-unit\)"),
        (table("Freq (cpd),re,im", HZ, H.real, H.imag), r"\(--frequency-unit\)"),
        (table("f,re,im", [*HZ, *HZ], [*DB, *DEG], [*DB, *DB]), "line 42: .* several sweeps"),
        (table("f,re,im", HZ, DB, DB) + table("\nStep 2", HZ, DB, DB), "line 42: .* interrupts"),
    ],
    ids=lambda value: value[:25],
)
def test_what_is_unclear_is_refused(read_text, content, message):
    with pytest.raises(FormatError, match=message):
        read_text(content)
