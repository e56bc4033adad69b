"""A long day in real ACQ4 leaks neither memory, threads, handles nor processes."""

import gc
from collections import Counter

import psutil
import pytest

import acq4_aec as aec
from tests.plugin import loop
from tests.plugin.host import entry, process_events
from tests.plugin.task_runner import configure, fast_forward, finish, load_protocol, record

pytestmark = pytest.mark.slow

dynamic, unpaced = loop.dynamic, loop.unpaced
NOISE = {"rate": 1e4, "duration": 0.3, "amplitude": 5e-10}
STIMULUS = {"kind": "white_noise", "values": {"start": 0.0, "length": 0.015}}
ROUNDS, STORED, TESTED, CLAMPED = 5, 30, 55, 15


def usage():
    """Return what this process and its children hold, and a count of our living objects."""
    from acq4.util import Qt

    process_events()
    Qt.QApplication.sendPostedEvents(None, Qt.QEvent.DeferredDelete)
    gc.collect()
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    held = {
        "processes": len(family),
        "threads": sum(each.num_threads() for each in family),
        "handles": sum(p.num_handles() if psutil.WINDOWS else p.num_fds() for p in family),
        "memory": sum(each.memory_info().rss for each in family),
        "widgets": len(Qt.QApplication.allWidgets()),
    }
    kinds = Counter(map(type, gc.get_objects()))
    ours = ("acq4_aec", "MetaArray", "acq4.Manager", "pyqtgraph.graphicsItems")
    return held, Counter({k: n for k, n in kinds.items() if str(k.__module__).startswith(ours)})


@pytest.mark.timeout(900)
def test_five_hundred_sweeps(manager, clamp, dynamic, storage, host_folder, unpaced, monkeypatch):
    fast_forward(manager, monkeypatch)
    monkeypatch.setattr(manager, "currentDir", storage)
    manager.loadDefinedModule("AEC Calibration")
    manager.loadModule("Manager", "Manager", {})
    measured = []
    for number in range(ROUNDS):
        clamp.calibrate(**NOISE, seed=number)
        runner, dock = load_protocol(manager, host_folder / "protocols" / "white_noise")
        runner.win.setUpdatesEnabled(
            False
        )  # Painting after every sweep would take most of the time.
        configure(runner, dock, 0.02, STORED, stimulus=STIMULUS)
        files = record(runner, storage)
        assert len(files) == STORED and entry(files[-1].read())["status"] == "compensated"
        configure(runner, dock, 0.02, TESTED, stimulus=STIMULUS)
        runner.runSequence(store=False)
        finish(runner)

        dynamic.calibrate(**NOISE, seed=number)
        runner, dock = loop.shipped(manager, host_folder, "frozen_noise", duration=0.02)
        runner.protoStateGroup.setState({"repetitions": CLAMPED})
        files = record(runner, storage)
        run = aec.load_run(files[-1].name())
        assert (len(files), len(run), run.tripped) == (CLAMPED, 200, None)
        loop.settled(dock)
        runner.win.setUpdatesEnabled(True)
        measured.append(usage())

    # The first two rounds fill caches. A leak would grow by 45 or more in the other three.
    (before, objects_before), (after, objects_after) = measured[1], measured[-1]
    growth = {name: after[name] - before[name] for name in after}
    print("Growth over 300 sweeps:", growth)
    assert growth["processes"] <= 0 and growth["threads"] <= 2 and growth["handles"] <= 2
    assert growth["widgets"] <= 2
    assert growth["memory"] < 40e6  # ACQ4 itself keeps a handle for each file and folder.
    # Each calibration stays in the clamp's history, by design.
    assert not {kind: n for kind, n in (objects_after - objects_before).items() if n > 30}
