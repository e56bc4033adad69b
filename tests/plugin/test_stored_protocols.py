"""What earlier code stored through ACQ4 still opens in ACQ4, and means the same."""

import numpy as np
import pytest

import acq4_aec as aec
from tests.plugin import loop
from tests.plugin.host import column
from tests.plugin.task_runner import assert_same_current, load_protocol, record
from tests.reliability.stored import copy

pytestmark = pytest.mark.slow

dynamic = loop.dynamic


def test_a_task_gives_the_stimulus_that_it_gave_then(manager, clamp, storage, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    then = manager.fileHandle(str(copy("sweep_v1_acq4.ma", folder))).read()
    clamp.setHolding("IC", -5e-11)
    runner, _ = load_protocol(manager, copy("task_v1_acq4", folder))
    runner.saveTask(storage.createFile("again"))  # This file ends in our own section.
    runner.loadTask(storage["again"])
    (now,) = record(runner, storage)
    assert np.ptp(column(then, "command")) > 1e-10
    assert_same_current(column(now.read(), "command"), column(then, "command"))


def test_a_dynamic_clamp_task_gives_its_sequence(manager, dynamic, storage, tmp_path_factory):
    path = copy("protocol_v1_acq4", folder := tmp_path_factory.mktemp("stored"))
    for name, file in (("Clamp1", "run_v1_acq4.ma"), ("Partner", "sweep_v1_acq4_partner.ma")):
        dynamic.useCalibration(copy(file, folder), name)
    runner, _ = load_protocol(manager, path, loop.NAME)
    with pytest.warns(aec.AECWarning, match="start is at"):  # Its sweeps end before its step.
        runs = [aec.load_run(file.name()) for file in record(runner, storage)]
    assert [run.conductances["gap"][-1] for run in runs] == [0, 1e-8, 4e-8]
    assert runs[0].voltages.shape == (2, 200)
