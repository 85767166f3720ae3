import base64
import json
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import realize
from realize.errors import FormatError, InputError
from realize.report import _figures
from realize.report._subject import Subject

HOSTILE = '=1+1 <img src="http://127.0.0.1:9/a">\n</title><script>$\\x$ {{7*7}} 温度\x1b\udcff'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.parts = set(), [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(" ".join(self.parts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.parts += [data] * (self.lasttag != "style")

    def contents(self, kind):
        start = f"data:{kind};base64,"
        return [base64.b64decode(a.removeprefix(start)) for a in self.addresses if start in a]


@pytest.fixture(scope="module")
def hostile_page(tmp_path_factory):
    s = 1j * np.linspace(0, 20, 60)
    names = {"input_names": ["<b>$\\x$\n"], "output_names": ["_温度\x1b"], "notes": [HOSTILE]}
    data = realize.FrequencyResponse(np.exp(-0.7 * s) / (s + 1), omega=s.imag, **names)
    result = replace(realize.fit(data, "dead_time", order=1), notes=(HOSTILE,))
    path = tmp_path_factory.mktemp("report") / "page.html"
    realize.write_report(result, path, title=HOSTILE, repeat=HOSTILE)
    return path, result


def test_the_verdict_comes_first(hostile_page):
    text = Page(hostile_page[0]).text
    order = ["Error", "Size 1 state", "Delay 700 ms", "Stable Yes", "Passive n/a"]
    order += ["Data and model", "Warnings and notes", "How to repeat the fit"]
    places = [text.index(words) for words in order]
    assert places == sorted(places)


def test_names_stay_text(hostile_page):
    page = Page(hostile_page[0])
    assert not page.tags & {"script", "b"}
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    assert page.text.count(" ".join(HOSTILE[:-2].split())) == 5
    pictures = [ElementTree.fromstring(svg) for svg in page.contents("image/svg+xml")]
    assert len(pictures) == 5
    assert "<b>$\\x$ →_温度" in "".join(pictures[0].itertext())


def test_the_page_holds_the_model(hostile_page, tmp_path):
    path, result = hostile_page
    (tmp_path / "model.json").write_bytes(*Page(path).contents("application/json"))
    assert_array_equal(realize.load(tmp_path / "model.json")(2j), result.model(2j))


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_chromium_loads_nothing_else(hostile_page, tmp_path):
    # The frame beside the report asks for an image, which shows that requests are logged.
    (tmp_path / "control.html").write_text('<img src="http://control.invalid/a.png">')
    frames = (hostile_page[0].as_uri(), "control.html")
    (tmp_path / "both.html").write_text("".join(f'<iframe src="{f}"></iframe>' for f in frames))
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND", "--dump-dom"]
    flags += [f"--user-data-dir={tmp_path}/profile", f"--log-net-log={tmp_path}/log.json"]
    run = subprocess.run(
        ["chromium", *flags, "--enable-logging=stderr", (tmp_path / "both.html").as_uri()],
        capture_output=True,
        check=True,
        timeout=120,
    )
    events = json.loads((tmp_path / "log.json").read_text())["events"]
    requests = [event.get("params", {}) for event in events]
    by_pages = {
        r["url"] for r in requests if r.get("initiator", "not an origin") != "not an origin"
    }
    assert by_pages == {"http://control.invalid/a.png"}
    assert b"Content Security Policy" not in run.stderr


@pytest.fixture
def undrawn(monkeypatch):
    """For tests of the words and of the choice of plots, since drawing takes seconds."""
    drawn = []

    def note(draw, caption, **_):
        drawn.append((draw.func.__name__, draw.keywords.get("entries")))
        return _figures.Picture(None, caption, False)

    monkeypatch.setattr(_figures, "_render", note)
    return drawn


def test_a_16_port_shows_its_strongest_and_its_worst_entries(lag_fit, undrawn, tmp_path):
    gains = 0.01 + 0.8 * np.eye(16)[::-1] * np.linspace(0.9, 1, 16)
    gains, wrong = (gains + gains.T) / 2 + np.diag(np.arange(16) / 200), np.zeros((16, 16))
    gains[2, 13] = gains[13, 2] = 0.85
    wrong[4, 6] = 0.02
    data = realize.FrequencyResponse(np.ones((20, 1, 1)) * (gains + wrong), hz=range(20), kind="S")
    model = realize.DDAE(D=gains, ports=data.ports)
    delays = lag_fit.delays * 40
    realize.write_report(
        replace(lag_fit, model=model, data=data, delays=delays), tmp_path / "a.htm"
    )
    entries = [entry for plot, entry in undrawn if plot == "plot_bode"]
    assert (len(entries), entries[0], entries[2:4]) == (6, (13, 2), [(15, 15), (4, 6)])
    assert len(undrawn) == 14
    assert "32 more" in Page(tmp_path / "a.htm").text


def test_bad_verdicts_are_spelled_out(undrawn, tmp_path):
    s = 1j * np.linspace(0, 20, 60)
    data = realize.FrequencyResponse(3 / (s - 1) + 0.05 * np.cos(s.imag**2), omega=s.imag, kind="S")
    with pytest.warns(UserWarning, match="misses tol"):
        result = realize.fit(data, "rational", order=1, tol=1e-6, stable=False)
    realize.write_report(result, tmp_path / "a.html")
    text = Page(tmp_path / "a.html").text
    for words in ("goal was missed", "Delay None", "Stable No", "Passive No", "stable=False"):
        assert words in text


def test_a_violation_outside_the_band_is_shown(monkeypatch):
    # The resonance at 30 rad/s has the gain 1.5.
    s = 1j * np.linspace(0, 6, 60)
    data = realize.FrequencyResponse(9 * s / (s**2 + 6 * s + 900), omega=s.imag, kind="S")
    monkeypatch.setattr(_figures, "_render", lambda draw, _: draw(Figure().subplots()))
    ax = _figures._singular_value_picture(Subject.of(realize.fit(data, "rational", order=2)))
    assert ax.lines[1].get_ydata().max() == pytest.approx(1.5)
    assert ax.get_xlim()[1] > 30 / (2 * np.pi)


def test_a_record_gets_its_own_plots(record_fit, tmp_path):
    realize.write_report(record_fit, tmp_path / "a.html")
    page = Page(tmp_path / "a.html")
    assert float(re.search(r"Process gain (\S+) m", page.text)[1]) == pytest.approx(3, rel=0.01)
    assert len(page.contents("image/svg+xml")) == 5
    assert b"level (m)" in page.contents("image/svg+xml")[0]


def test_a_plot_that_cannot_be_made_leaves_the_others(tmp_path):
    s = 1j * np.arange(6)
    result = realize.fit(realize.FrequencyResponse(1 / (s + 1), omega=s.imag), "rational", order=1)
    realize.write_report(result, tmp_path / "a.html")
    page = Page(tmp_path / "a.html")
    assert "could not be made: An impulse response needs 8" in page.text
    assert len(page.contents("image/svg+xml")) == 3


def test_a_report_replaces_no_measurement(lag_fit, tmp_path):
    (tmp_path / "a.s2p").write_text("data")
    (tmp_path / "link.html").symlink_to(tmp_path / "a.s2p")
    for name in ("a.s2p", "link.html", "missing/a.html", ""):
        with pytest.raises(FormatError):
            realize.write_report(lag_fit, tmp_path / name)
    assert (tmp_path / "a.s2p").read_text() == "data"
    with pytest.raises(InputError, match="is no fit"):
        realize.write_report(lag_fit.model, tmp_path / "a.html")
