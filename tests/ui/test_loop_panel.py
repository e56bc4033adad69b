"""Editing a dynamic-clamp protocol through the widgets, with no ACQ4."""

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec._errors import InputError
from acq4_aec.clamp import KINDS, CellPotential, EquationError, preview
from acq4_aec.clamp._protocol import protocol_parts

pg = pytest.importorskip("pyqtgraph")


@pytest.fixture
def panel():
    pytest.importorskip("PyQt5")
    application = pg.mkQApp()
    from acq4_aec.ui._dynamic_clamp.panel import LoopPanel

    made = LoopPanel(["Clamp1", "Clamp2"], "hardware_timed", monitor=True)
    yield made
    made.deleteLater()
    application.sendPostedEvents(None, pg.QtCore.QEvent.Type.DeferredDelete)


def mechanisms(panel, **indices):
    return protocol_parts(panel.protocol.command(indices))[0]


def choose(panel, path, words):
    (action,) = [each for each in panel.editor.form.menus[path].actions() if each.text() == words]
    action.trigger()


@pytest.mark.slow
def test_every_parameter_of_every_kind_is_sequenced(panel):
    for kind, made in KINDS.items():
        panel.restore({})
        panel.editor.add(kind)
        name, form = panel.editor.selected, panel.editor.form
        assert len(mechanisms(panel)) == (not made.SOURCE)
        for parameter in made.PARAMETERS:
            assert f"{name}.{parameter.name}" in (
                form.menus if parameter.source else form.sequences
            )


def test_values_are_typed_in_the_units_of_the_rig(panel):
    panel.editor.add("AMPATrain")
    form = panel.editor.form
    form.values["AMPATrain.g"].setText("2.5")
    form.values["AMPATrain.reversal"].setText("-10 mV")
    form.sequences["AMPATrain.tau_decay"].setText("2 to 6 by 2")
    form.sequences["AMPATrain.pattern"].setText("regular, poisson")
    form.sequences["AMPATrain.times"].setText("10, 20 | 30")
    assert len(panel.protocol.points()) == 1 + 3 * 2 * 2
    (made,) = mechanisms(panel, **dict.fromkeys(panel.protocol.listed(), 1))
    expected = {"g": 2.5e-9, "reversal": -0.01, "tau_decay": 0.004, "pattern": "poisson"}
    assert {**expected, "times": (0.03,)}.items() <= made.parameters.items()
    assert mechanisms(panel)[0].parameters["tau_decay"] == 0.003


@pytest.mark.parametrize(("field", "text"), [("values", "5,5"), ("values", ""), ("sequences", "x")])
def test_unreadable_field_never_runs_as_the_number_before_it(panel, field, text):
    panel.editor.add("Conductance")
    getattr(panel.editor.form, field)["Conductance.g"].setText(text)
    panel.restore(panel.protocol.state())
    with pytest.raises(InputError, match="Conductance"):
        mechanisms(panel)


def test_timed_changes_and_waveforms(panel, tmp_path, monkeypatch):
    panel.editor.add("Conductance")
    choose(panel, "Conductance.g", "Timed steps")
    panel.editor.form.values["Conductance.g.t1"].setText("5")
    panel.editor.form.sequences["Conductance.g.v1"].setText("30, 40")
    choose(panel, "Conductance.g", "Timed ramps")
    schedule = mechanisms(panel, **{"Conductance.g.v1": 1})[0].parameters["g"]
    assert schedule == aec.Schedule({0: 10e-9, 0.005: 40e-9}, ramp=True)
    choose(panel, "Conductance.g", "Remove the last change")
    assert panel.protocol.listed() == {}

    np.savetxt(file := tmp_path / "g.txt", [1, 2, 3])
    monkeypatch.setattr(pg.QtWidgets.QFileDialog, "getOpenFileName", lambda *_: (str(file), ""))
    choose(panel, "Conductance.g", "Waveform from a file…")
    panel.editor.form.values["Conductance.g.scale"].setText("1e-9")
    seen = preview(mechanisms(panel), 3e-4).conductances["Conductance"]
    assert seen == pytest.approx([1e-9, 2e-9, 3e-9])


def test_sources_cells_and_saving(panel, tmp_path):
    from pyqtgraph import configfile

    editor = panel.editor
    for kind in ("AMPA", "NMDA", "GapJunction"):
        editor.add(kind)
    panel.settings.columns[1]["clamp"].setCurrentText("Clamp2")
    panel.settings.columns[1]["max_current"].setValue(500)
    choose(panel, "GapJunction.partner", "The potential of Clamp2")
    editor.select("SpikeGenerator")
    editor.form.sequences["SpikeGenerator.rate"].setText("5, 20")
    editor.list.currentItem().setText("pre")
    editor.remove()
    assert "pre drives AMPA" in editor.error.text()

    state = panel.protocol.state()
    configfile.writeConfigFile(state, tmp_path / "protocol")
    panel.restore(configfile.readConfigFile(str(tmp_path / "protocol")))
    assert panel.protocol.state() == state
    assert (state["electrodes"], state["settings"]["max_current"]) == (
        ["Clamp1", "Clamp2"],
        [2e-9, 5e-10],
    )
    ampa, nmda, gap = mechanisms(panel, **{"pre.rate": 1})
    assert ampa.parameters["pre"] is nmda.parameters["pre"]
    assert ampa.parameters["pre"].parameters["rate"] == 20
    assert gap.parameters["partner"] == CellPotential(1)
    editor.list.item(1).setCheckState(pg.QtCore.Qt.CheckState.Unchecked)
    assert [each.name for each in mechanisms(panel)] == ["NMDA", "GapJunction"]


def test_equations_show_their_errors_by_line(panel):
    editor = panel.editor
    editor.add("Mechanism")
    for text, words in (("x = 1\nI = g * (E -", "line 2"), ("x = 1\nI = gain * (E - V)", "'gain'")):
        editor.equations.setPlainText(text)
        assert words in editor.error.text()
        assert editor.equations.extraSelections()[0].cursor.blockNumber() == 1
        with pytest.raises(EquationError):
            mechanisms(panel)
    editor.form.values["Equations.gain"].setText("4")
    editor.form._set_unit("Equations.gain", "nS")
    assert (editor.error.text(), editor.equations.extraSelections()) == ("", [])
    assert dict(mechanisms(panel)[0].parameters) == {"gain": 4e-9, "E": -0.03}


def test_unknown_kind_is_named(panel):
    with pytest.raises(InputError):
        panel.restore({"mechanisms": [{"kind": "Conductanse"}]})
    assert "Did you mean 'Conductance'" in panel.outcome.text()


def test_live_plot_keeps_every_peak(panel):
    voltage = np.full(100_000, -0.07)
    voltage[[17, 61_003]] = 0.02, -0.09
    columns = {"time": np.arange(voltage.size) * 1e-4, "voltage[0]": voltage}
    panel.plots.begin(["Clamp1"], voltage.size, 1e-4)
    for end in (333, 50_001, None):
        panel.plots.extend(lambda start, end=end: {k: v[start:end] for k, v in columns.items()})
    drawn = panel.plots.curves["voltage"]["Clamp1"].yData
    assert (drawn.size, drawn.max(), drawn.min()) == pytest.approx((4000, 20, -90))


def test_blanking_is_typed_in_milliseconds_and_kept_in_seconds(panel):
    field = panel.settings.blanking
    for text, kept in (("soon", "soon"), ("100 to 102, 300-301.5", [[0.1, 0.102], [0.3, 0.3015]])):
        field.setText(text)
        field.editingFinished.emit()
        assert panel.protocol.state()["settings"]["blanking"] == kept
    panel.restore(panel.protocol.state())
    assert field.text() == "100 to 102, 300 to 301.5"
