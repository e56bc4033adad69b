"""The demos that open windows: ACQ4 on a copy of the virtual rig, and the panel by itself."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from ..._acq4_config.parser import read_config, read_lines
from ..._acq4_config.protocols import config_text
from ..._errors import AECError, FileError
from .._console import note

_PACKAGE = Path(__file__).resolve().parents[2]
_OPENED = ("DataManager", "TaskRunner", "AECCalibration")  # The last ends up in front.


def open_panel(preset: str, seed: int) -> int:
    """Show the calibration panel on a virtual rig until it is closed."""
    _require_windows("--gui")
    from ...ui._demo.window import run_gui

    return int(run_gui(preset, seed) or 0)


def open_acq4(out: str, preset: str, seed: int) -> int:
    """Run ACQ4 on a copy of the virtual rig under `out`, and return its exit status."""
    if find_spec("acq4") is None:
        raise AECError(
            "--acq4 needs ACQ4 in this Python environment. Install it by its own instructions "
            "(github.com/acq4/acq4; the acq4 on PyPI is obsolete), or try --gui without it."
        )
    _require_windows("--acq4")
    folder = Path(out).resolve() / f"acq4_{preset}"
    config = copy_virtual_rig(folder, preset, seed)
    (folder / "data").mkdir(exist_ok=True)
    command = [sys.executable, "-m", "acq4", "-c", str(config), "-b", str(folder / "data")]
    command += ["-s", "demo"]
    modules = read_config(config).section.get("modules")
    for kind in _OPENED:
        for name, module in modules.section.items() if modules else ():
            if module.get("module") == kind:
                command += ["-m", name]
    note(f"Starting ACQ4 on {config}. Sweeps are stored in {folder / 'data'}.")
    # ACQ4 writes its log into the working directory.
    return subprocess.call(command, cwd=folder)


def copy_virtual_rig(folder: Path, preset: str, seed: int) -> Path:
    """Copy the virtual rig to `folder`, keeping whatever is there, and return its config."""
    source, config = _virtual_rig(), folder / "default.cfg"
    (folder / "protocols").mkdir(parents=True, exist_ok=True)
    for protocol in (source / "protocols").rglob("[!.]*"):
        copy = folder / protocol.relative_to(source)
        if protocol.is_file() and not copy.exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(protocol, copy)
    if config.exists():
        note(f"Keeping {config} as it is, seed included. Delete it to start afresh.")
        return config
    lines = [line + "\n" for line in read_lines(source / "default.cfg")]
    entries = read_config(source / "default.cfg")
    amplifier = entries.get("devices", "Amplifier")
    module = entries.get("modules", "AEC Calibration")["module"]
    lines[module.last - 1] += config_text({"config": {"arrangeWindows": True}}, " " * module.indent)
    if preset != amplifier["preset"].value:
        for entry in (amplifier[key] for key in ("electrode", "cell", "amplifier")):
            lines[entry.first - 1 : entry.last] = [""] * (entry.last - entry.first + 1)
    indent = " " * amplifier["preset"].indent
    lines[amplifier["preset"].first - 1] = f"{indent}preset: {preset!r}\n{indent}seed: {seed}\n"
    config.write_text("".join(lines), encoding="utf-8")
    return config


def _virtual_rig() -> Path:
    # setup.py copies the example into a wheel; a checkout has only the original.
    for folder in (_PACKAGE / "_virtual_rig", _PACKAGE.parent / "config_examples" / "virtual"):
        if (folder / "default.cfg").is_file():
            return folder
    raise FileError("The virtual rig's config is missing from this installation. Reinstall it.")


def _require_windows(flag: str) -> None:
    if not any(find_spec(name) for name in ("PyQt5", "PyQt6", "PySide6")):
        raise AECError(f"{flag} needs Qt. Install it with: pip install PyQt5")
    displays = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform not in ("win32", "darwin") and not any(map(os.environ.get, displays)):
        raise AECError(
            f"{flag} opens a window, and there is no display (DISPLAY is not set). "
            f"Leave {flag} out to get the figures as files."
        )
