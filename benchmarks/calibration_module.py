"""One click on Calibrate in ACQ4 on the virtual rig, and the longest stall of the window.

The time runs until the verdict shows. A stall is the wait between two turns of Qt's event loop.
"""

import gc
import os
import shutil
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

from ._common import allow_no_display, row, skipped

EXAMPLE = Path(__file__).resolve().parents[1] / "config_examples" / "virtual"


def start_acq4(folder):
    """Return ACQ4's Manager on a copy of the virtual rig's config, storing in `folder`."""
    os.chdir(shutil.copytree(EXAMPLE, folder / "config"))
    gc.disable()  # as ACQ4's own start-up does
    import pyqtgraph

    pyqtgraph.mkQApp()
    from acq4 import logging_config
    from acq4.Manager import Manager

    if logging_config.log_server is None:
        logging_config.setup_logging("temp_log.json", gui=False)
    manager = Manager()
    manager.configDir = os.getcwd()
    manager.readConfig("default.cfg")
    (folder / "data").mkdir()
    manager.setBaseDir(str(folder / "data"))
    return manager


def click(panel):
    """Return the seconds from the click to the verdict, and the longest between two events."""
    from acq4.util import Qt

    started = last = time.perf_counter()
    stall = seconds = 0.0
    panel.calibrate.click()
    while panel.worker.busy:
        time.sleep(0.002)
        Qt.QApplication.processEvents()
        stall, last = max(stall, time.perf_counter() - last), time.perf_counter()
        if not seconds and panel.main.report.verdict:
            seconds = last - started
    return seconds or float("nan"), stall


def rows(options):
    if not find_spec("acq4"):
        yield skipped("Calibrate in ACQ4", "ACQ4 is not installed")
        return
    allow_no_display()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        manager = start_acq4(Path(folder))
        try:
            panel, stalls = manager.loadModule("AECCalibration").panel, []
            for rate in (40, 10):
                panel.main.expert.rate.setValue(rate)
                seconds, stall = click(panel)
                stalls.append(stall)
                verdict = panel.main.report.verdict
                yield row(f"Click to verdict ({verdict}) at {rate} kHz", seconds, "s", at_most=10)
            yield row("Longest stall of the window", max(stalls), "s")
        finally:
            manager.quit()
            os.chdir(EXAMPLE)  # Windows cannot remove the working directory
