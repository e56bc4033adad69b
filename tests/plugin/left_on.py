"""ACQ4 in a process of its own, with a conductance left on at the stand-in board, to be killed."""

import sys
from pathlib import Path

import pyqtgraph

import acq4_aec as aec
from tests.loop.wiring import HOLDING
from tests.plugin.host import wait_until

app = pyqtgraph.mkQApp()


def leave_on(config, data):
    from acq4 import logging_config
    from acq4.Manager import Manager

    if logging_config.log_server is None:
        logging_config.setup_logging("temp_log.json", gui=False)
    manager = Manager()
    manager.configDir = str(config)
    manager.readConfig(str(config / "default.cfg"))
    manager.setBaseDir(str(data))
    wires = {
        "in": {"channel": "/Dev1/ai0", "type": "ai", "mode": "RSE", "units": "V", "scale": 0.1},
        "out": {"channel": "/Dev1/ao0", "type": "ao", "units": "A", "scale": 2.5e9},
    }
    channels = {name: {"device": "DAQ", **wire} for name, wire in wires.items()}
    manager.loadDevice("DAQGeneric", {"channels": channels}, "Real")
    manager.loadDevice("AECClamp", {"clamp": "Real"}, "Clamp2").setHolding("IC", HOLDING)
    device = manager.loadDevice("DynamicClamp", {"clamp": "Clamp2"}, "Loop")
    manager.getDevice("DAQ").config["mock"] = False
    device.calibrate(duration=0.5, amplitude=5e-10, seed=1)
    device.start(aec.Conductance(2e-8, -0.05, name="shunt"))
    device.update("shunt", g=5e-8)
    end = device._host.loop.samples + 500
    wait_until(lambda: device._host.loop.samples > end)
    print(f"\nsamples {device._host.loop.samples}", flush=True)
    wait_until(lambda: False)


if __name__ == "__main__":
    leave_on(*map(Path, sys.argv[1:]))
