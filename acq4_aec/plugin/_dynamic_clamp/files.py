"""A closed-loop sweep as the files that ACQ4's analysis expects: one for each clamp, by name."""

from __future__ import annotations

import shutil
import tempfile
import time
import weakref
from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

from acq4.devices.MultiClamp.multiclamp import MultiClampTask
from MetaArray import MetaArray

from ..._checks import Array
from ..._errors import FileError
from ..._findings import Finding
from ..._mapped import mapping_of
from ...clamp import ClampRun, Mechanism
from ...io._readers.metaarray import read_metaarray
from ...io._stored.recovery import save_copy
from ...io._stored.run import RunFile
from ...io._stored.sweep import COMMAND, KEY, PRIMARY
from .._amplifiers import MultiClampAdapter
from .._log import LOG, escaped
from .._step_window import describe_step
from .._storage import index_file
from .steps import window_of
from .wiring import PreparedAmplifier


def clamp_files(
    run: ClampRun,
    amplifiers: Sequence[PreparedAmplifier],
    findings: Sequence[Sequence[Finding]],
    device: str,
    taken: Collection[str] = (),
    steps: Mapping[int, Array] | None = None,
) -> dict[str, RunFile]:
    """Return each clamp's file. The first holds the whole run, and each other its own cell.

    The clamps in `taken` store sweeps of their own. If the first does, the run is named `device`.
    `steps` has, by cell, those of `RunFile`.
    """
    names = [amplifier.clamp.name() for amplifier in amplifiers]
    names[0] = device if names[0] in taken else names[0]
    shared, files = run_entry(amplifiers, device, names[0]), {}
    for k, amplifier in enumerate(amplifiers):
        if k and names[k] in taken:
            continue
        own = 0.0 if k and amplifier.passive else amplifier.settings.own_holding
        files[names[k]] = file = RunFile(run, k, own, (steps or {}).get(k))
        file.details[KEY]["findings"] = [vars(finding).copy() for finding in findings[k]]
        file.details[KEY]["dynamic_clamp"] = {**shared, "cell": k}
        file.details.update(_clamp_details(run, amplifier, len(file.ticks)))
    return files


def run_entry(amplifiers: Sequence[PreparedAmplifier], device: str, file: str) -> dict[str, Any]:
    """Return what each file says of its loop. The whole run is in the one called `file`."""
    names = [amplifier.clamp.name() for amplifier in amplifiers]
    return {"device": device, "electrodes": names, "run_file": f"{file}.ma"}


def as_metaarray(file: RunFile, path: Path | None) -> MetaArray:
    """Return a file's content. A long one is written, to `path` if it is given, and mapped."""
    if not file.long:
        data, info = file.layout()
    elif path is not None:
        data, info = read_metaarray(file.write(path, overwrite=True))
    else:
        scratch = Path(tempfile.mkdtemp(prefix="acq4_aec_"))
        data, info = read_metaarray(file.write(scratch / "run.ma"))
        weakref.finalize(mapping_of(data) or data, shutil.rmtree, scratch, ignore_errors=True)
    return MetaArray(data, info=info)


def _clamp_details(run: ClampRun, amplifier: PreparedAmplifier, samples: int) -> dict[str, Any]:
    state, started = deepcopy(amplifier.settings.state), run.timing["start_time"]
    if isinstance(amplifier.clamp.adapter, MultiClampAdapter):
        # The analysis wants them all. They are asked for only now, so that no sweep waits for them.
        known = state["ClampParams"]
        try:
            others = [name for name in MultiClampTask.recordParams if name not in known]
            known.update(amplifier.clamp.amplifier.mc.getParams(others))
        except Exception:
            LOG.warning("Could not read the settings of %s", amplifier.clamp.name(), exc_info=True)
    channel = {"rate": 1 / run.dt, "numPts": samples, "startTime": started}
    command = {**channel, "type": "ao", "holding": amplifier.settings.holding}
    return {
        "ClampState": state,
        "DAQ": {PRIMARY: {**channel, "type": "ai"}, COMMAND: command},
        "Protocol": {"mode": state["mode"], "holding": amplifier.settings.holding},
        "startTime": started,
    }


def store_files(
    folder: Any,
    files: Mapping[str, RunFile],
    run: ClampRun,
    mechanisms: Sequence[Mechanism],
    *,
    described: bool = True,
) -> None:
    """Write the files into a directory handle. If that fails, the error says where the run is.

    With `described`, they are added to the protocol's description as clamps.
    """
    try:
        if not files:
            raise FileError("its clamp files could not be made")
        info = {"tripped": escaped(run.tripped or "")}
        for name, file in files.items():
            if not file.long:
                folder.writeFile(as_metaarray(file, None), name, info=info)
                continue
            if file.written != (path := Path(folder.name(), f"{name}.ma")):
                file.write(path, overwrite=True)
            stamp = {"__object_type__": "MetaArray", "__timestamp__": time.time()}
            index_file(folder, path.name, {**info, **stamp})
    except Exception as error:  # A sweep cannot be taken again.
        copy = save_copy(run)
        raise FileError(f"The sweep could not be stored ({error}). It is in {copy}.") from error
    if "startTime" not in folder.info():
        folder.setInfo({"startTime": run.timing["start_time"]})
    for name, file in files.items() if described else ():
        window, is_step = window_of(run, mechanisms, file.details[KEY]["dynamic_clamp"]["cell"])
        describe_step(folder, name, window, float(run.times[-1]), replace=is_step)
