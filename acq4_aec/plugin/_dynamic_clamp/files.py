"""A closed-loop sweep as the files that ACQ4's analysis expects: one for each clamp, by name."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
from acq4.devices.MultiClamp.multiclamp import MultiClampTask
from MetaArray import MetaArray

from ..._checks import Array
from ..._errors import FileError
from ..._findings import Finding
from ...clamp import ClampRun, Mechanism
from ...io._stored.run import SAMPLE_TIME, run_layout, save_run
from ...io._stored.sweep import COMMAND, COMPENSATED, KEY, PRIMARY, RAW, sweep_info
from .._amplifiers import MultiClampAdapter
from .._log import LOG, escaped
from .wiring import PreparedAmplifier


def clamp_files(
    run: ClampRun,
    seats: Sequence[PreparedAmplifier],
    findings: Sequence[Sequence[Finding]],
    device: str,
) -> dict[str, MetaArray]:
    """Return each clamp's file. The first holds the whole run, and each other its own cell."""
    names = [seat.clamp.name() for seat in seats]
    shared = {"device": device, "electrodes": names, "run_file": f"{names[0]}.ma"}
    data, info = run_layout(run, amplifier_holding=seats[0].settings.own_holding)
    layouts = [(data, info), *(_one_cell(run, seats, k, data, info) for k in range(1, len(seats)))]
    files = {}
    for k, (values, about) in enumerate(layouts):
        entry = about[-1][KEY]
        entry["findings"] = [vars(finding).copy() for finding in findings[k]]
        entry["dynamic_clamp"] = {**shared, "cell": k}
        about[-1].update(_clamp_details(run, seats[k], values.shape[1]))
        files[names[k]] = MetaArray(values, info=about)
    return files


def _one_cell(
    run: ClampRun, seats: Sequence[PreparedAmplifier], cell: int, data: Array, info: list[dict]
) -> tuple[Array, list[dict]]:
    seat, calibration, columns = seats[cell], run.calibrations[cell], info[0]["cols"]
    wanted = [*(f"{name}:{cell}" for name in (PRIMARY, RAW, COMMAND)), SAMPLE_TIME]
    rows = [[column["name"] for column in columns].index(name) for name in wanted]
    values, own = data[rows], 0.0 if seat.passive else seat.settings.own_holding
    values[2] -= own
    entry = sweep_info(
        status=RAW if calibration is None else COMPENSATED,
        reason="the electrode is passive" if calibration is None else "",
        calibration=calibration,
        holding=seat.holding,
        amplifier_holding=own,
        signal_path=None if calibration is None else calibration.signal_path,
        junction_potential=run._setting("junction_potential", cell),
        tripped=run.tripped or "",
    )
    cols = [{**columns[row], "name": columns[row]["name"].partition(":")[0]} for row in rows]
    return values, [{"name": "Channel", "cols": cols}, dict(info[1]), {KEY: entry}]


def _clamp_details(run: ClampRun, seat: PreparedAmplifier, samples: int) -> dict[str, Any]:
    state, started = deepcopy(seat.settings.state), run.timing["start_time"]
    if isinstance(seat.clamp.adapter, MultiClampAdapter):
        # The analysis wants them all. They are asked for only now, so that no sweep waits for them.
        known = state["ClampParams"]
        try:
            others = [name for name in MultiClampTask.recordParams if name not in known]
            known.update(seat.clamp.amplifier.mc.getParams(others))
        except Exception:
            LOG.warning("Could not read the settings of %s", seat.clamp.name(), exc_info=True)
    channel = {"rate": 1 / run.dt, "numPts": samples, "startTime": started}
    command = {**channel, "type": "ao", "holding": seat.settings.holding}
    return {
        "ClampState": state,
        "DAQ": {PRIMARY: {**channel, "type": "ai"}, COMMAND: command},
        "Protocol": {"mode": state["mode"], "holding": seat.settings.holding},
        "startTime": started,
    }


def store_files(
    folder: Any, files: Mapping[str, MetaArray], run: ClampRun, mechanisms: Sequence[Mechanism]
) -> None:
    """Write the files into a directory handle. If that fails, the error says where the run is."""
    try:
        if not files:
            raise FileError("its clamp files could not be made")
        for name, content in files.items():
            folder.writeFile(content, name, info={"tripped": escaped(run.tripped or "")})
    except Exception as error:  # A sweep cannot be taken again.
        copy = save_run(run, Path(tempfile.mkdtemp(prefix="acq4_aec_"), "run.ma"))
        raise FileError(f"The sweep could not be stored ({error}). It is in {copy}.") from error
    if "startTime" not in folder.info():
        folder.setInfo({"startTime": run.timing["start_time"]})
    _describe_clamps(folder, list(files), run, mechanisms)


def _describe_clamps(
    folder: Any, names: Sequence[str], run: ClampRun, mechanisms: Sequence[Mechanism]
) -> None:
    """Add the clamps to the protocol's description, where the analysis looks up their stimulus."""
    end = float(run.times[-1])
    start = min([end, *(each.start for each in mechanisms)])
    stop = float(np.clip(max([start, *(each.stop or end for each in mechanisms)]), start, end))
    pulse = {"start": {"value": start}, "length": {"value": stop - start}}
    clamp = {"mode": "IC", "waveGeneratorWidget": {"stimuli": {"Pulse": pulse}}}
    for protocol in (folder, folder.parent()):
        if protocol.isManaged() and (devices := protocol.info().get("devices")) is not None:
            if missing := [name for name in names if name not in devices]:
                protocol.setInfo({"devices": {**devices, **dict.fromkeys(missing, clamp)}})
            return
