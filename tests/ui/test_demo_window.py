"""The demo's two rigs."""

import pyqtgraph as pg

from acq4_aec.ui._demo.window import DemoWindow


def test_the_knobs_follow_the_chosen_rig():
    pg.mkQApp()
    window = DemoWindow(seed=0, paced=False)
    sharp, controls = window.channel, window.knobs.controls
    window.panel.select("Patch on a tree")
    patch, tree = window.panel.channel, window.panel.channel.circuit.cell.tree
    assert tree.morphology == "pyramidal" and controls["Electrode R"].value() == 12
    controls["Holding"].setValue(-100)
    controls["In a cell"].click()
    assert (patch.circuit.cell.resistance, sharp.circuit.cell.resistance) == (0, 50e6)
    controls["In a cell"].click()
    assert patch.circuit.cell.tree == tree and patch.holding < 0 == sharp.holding
    window.panel.select("Sharp")
    assert (controls["Electrode R"].value(), controls["Holding"].value()) == (70, 0)
    window.close()
