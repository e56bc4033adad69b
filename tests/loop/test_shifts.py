"""A current that a stall delayed is placed alike in a run's recording and in its file."""

import numpy as np
import pytest

from acq4_aec.clamp import ClampRun
from acq4_aec.io._stored.run import RunFile


def test_recording_and_file_agree():
    dt, flat = 1e-4, np.full((1, 4), -0.07)
    run = ClampRun(
        times=np.array([0, 1, 5, 6]) * dt,
        voltages=flat,
        raws=flat,
        currents=np.array([[0, 1e-10, 2e-10, 2e-10]]),
        conductances={},
        variables={},
        dt=dt,
        protocol={},
        seeds={},
        calibrations=(None,),
        timing={"shifted_samples": [1], "shifts": [2.5 * dt]},
    )
    expected = np.array([0, 0, 0, 0.5, 1, 2, 2]) * 1e-10
    assert run.recording.current == pytest.approx(expected, abs=1e-20)
    assert RunFile(run).layout()[0][2] == pytest.approx(expected, abs=1e-20)
