import gc
import io
import weakref
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import image, pyplot
from matplotlib.text import Text
from numpy.testing import assert_allclose

import acq4_aec as aec
from acq4_aec import stimuli
from acq4_aec._units import quantity
from acq4_aec._viz.calibration import comparison_figure
from acq4_aec.rigs import VirtualRig


@pytest.fixture(scope="module")
def sweep():
    return VirtualRig(seed=0).simulate(stimuli.white_noise(2, 1e-4, 5e-10, seed=0), 1e-4)


@pytest.fixture(scope="module")
def cal(sweep):
    return aec.calibrate(sweep.recording)


def drawn(axes):
    return {line.get_label(): line.get_ydata() for line in axes.lines}


def test_a_compensated_recording_is_drawn_over_its_raw_trace(sweep, cal):
    compensated = cal.compensate(sweep.recording)
    top, bottom = compensated.plot().axes
    assert_allclose(drawn(top)["raw"], sweep.recording.voltage * 1e3)
    assert_allclose(drawn(top)["compensated"], compensated.voltage * 1e3)
    assert_allclose(bottom.lines[0].get_ydata(), compensated.current * 1e12)
    assert bottom.get_ylabel() == "Current (pA)"


def test_a_simulated_sweep_is_drawn_with_its_truth(sweep):
    assert_allclose(drawn(sweep.plot().axes[0])["true"], sweep.membrane * 1e3)


@pytest.mark.slow
def test_a_long_recording_is_thinned_without_losing_a_peak():
    voltage = np.zeros(1_000_003)
    voltage[[123_457, -1]] = 0.05, -0.08
    line = aec.Recording(voltage, 0 * voltage, 1e-4).plot().axes[0].lines[0]
    times, values = line.get_data()
    assert values.size < 110_000
    assert (values.max(), values[-1], times[values.argmax()]) == pytest.approx((50, -80, 12.3457))


@pytest.mark.slow
def test_calibration_figure_shows_the_membrane_tail_and_whole_findings(cal):
    findings = [aec.Finding("ringing", "warning", "Lower the $x^$ neutralisation. " * 12)] * 3
    figure = replace(cal, findings=findings).plot()
    figure.draw_without_rendering()
    texts = [text for text in figure.findobj(Text) if "neutralisation" in text.get_text()]
    assert sum(text.get_text().count("neutralisation") for text in texts) == 36
    corners = np.concatenate([text.get_window_extent().corners() for text in texts])
    assert all(figure.bbox.contains(*corner) for corner in corners)
    (summary,) = [t.get_text().split() for t in figure.findobj(Text) if t.get_text()[:3] == "Re "]
    assert (float(summary[1]), summary[2], summary[4]) == (pytest.approx(70, abs=0.1), "±", "MΩ")
    # One sample of current charges the membrane by dt / Cm = 303 kΩ.
    assert 303 < figure.axes[1].get_ylim()[1] < 700


@pytest.mark.slow
def test_comparison_states_each_error_and_puts_bridge_and_aec_on_one_scale(sweep, cal):
    figure = comparison_figure(cal, cal.compensate(sweep.recording), sweep.filtered_membrane)
    raw, bridge, compensated = figure.axes[0:6:2]
    assert_allclose(raw.lines[0].get_ydata(), sweep.recording.voltage * 1e3)
    assert float(compensated.get_title("left").split()[-2]) == pytest.approx(0.1, abs=0.01)
    assert bridge.get_ylim() == compensated.get_ylim()
    assert bridge.get_ylim()[1] > bridge.lines[0].get_ydata().max()


@pytest.mark.slow
def test_comparison_takes_a_tiny_sweep_and_refuses_another_sweeps_truth(sweep, cal):
    tiny = aec.Recording([-0.07] * 3, [0.0] * 3, 1e-4)
    assert comparison_figure(cal, tiny).axes[4].get_title("left") == "AEC"
    with pytest.raises(aec.AECError, match="lengths differ"):
        comparison_figure(cal, tiny, sweep.membrane)


@pytest.mark.slow
def test_a_figure_shows_in_a_notebook_and_is_then_freed(sweep):
    figure = sweep.recording.plot()
    assert image.imread(io.BytesIO(figure._repr_png_())).std() > 0.1
    alive = weakref.ref(figure)
    del figure
    gc.collect()
    assert alive() is None


def test_show_hands_the_figure_to_pyplot_once(sweep, monkeypatch):
    shown, before = [], len(pyplot.get_fignums())
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure = sweep.recording.plot()
    figure.show()
    figure.show()
    assert (shown, len(pyplot.get_fignums())) == ([figure, figure], before + 1)
    pyplot.close(figure)


def test_quantities_are_written_as_people_read_them():
    assert quantity(70.123e6, "MΩ", 0.24e6) == "70.12 ± 0.24 MΩ"
    assert quantity(1234e6, "MΩ") == "1234 MΩ"
    assert quantity(69.8496e6, "MΩ") == quantity(69.7504e6, "MΩ") == "69.8 MΩ"
    assert quantity(69.9496e6, "MΩ") == quantity(69.8504e6, "MΩ") == "69.9 MΩ"
    assert quantity(-1e-12, "mV") == "0 mV"
    assert quantity(np.nan, "ms") == "unknown"
