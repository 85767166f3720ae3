"""The stages of the Loewner route in the report."""

import numpy as np
import pytest

import realize
from realize.report._stage_plots import plot_delay_scan


@pytest.fixture(scope="module")
def result():
    s = 1j * np.linspace(0, 12, 100)
    data = realize.FrequencyResponse(1 / (s + 1 + 0.6 * np.exp(-2 * s)), omega=s.imag)
    return realize.fit(data, "loop", order=1, method="loewner")


def test_the_page_shows_each_stage_and_the_call(result, tmp_path):
    realize.write_report(result, path := tmp_path / "page.html")
    page = path.read_text("utf-8")
    assert [stage.name for stage in result.stages if stage.text not in page] == []
    assert "The cost over the delay" in page
    assert "loewner" in page


def test_the_plotted_cost_is_lowest_at_the_true_delay(result, ax):
    curve, final = plot_delay_scan(result.stages[2], result.delays, ax).lines
    assert curve.get_xdata()[curve.get_ydata().argmin()] == pytest.approx(2, rel=0.05)
    assert final.get_xdata()[0] == pytest.approx(2)
