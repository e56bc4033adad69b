"""The amplifiers in a rig's config, and the changes that put AEC around them."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._names import free_name
from .parser import ConfigEntry, Expression
from .protocols import LoopTarget, Target, config_text

_PLUGIN = "acq4_aec.plugin"
_LOOP = "DynamicClamp"
_MODULES = {"AEC Calibration": {"module": "AECCalibration"}}
# For each amplifier with a driver, the keys that may name its input channel.
_INPUTS = {
    "MultiClamp": ("primaryChannel",),
    "VirtualAmplifier": ("primaryChannel",),
    "MockClamp": ("primaryChannel", "ScaledSignal"),
    "AxoPatch200": ("ScaledSignal",),
}


@dataclass(frozen=True)
class Edit:
    """Put `text` in place of lines `first` to `last`, or after `last` if `first` is None."""

    path: Path
    first: int | None
    last: int
    text: str
    purpose: str


@dataclass(frozen=True)
class ConfiguredAmplifier:
    """An amplifier: its name and entry now, and its name once `target.clamp` wraps it."""

    name: str
    entry: ConfigEntry
    wrapped_name: str
    target: Target


def find_amplifiers(
    config: ConfigEntry, names: Sequence[str], primary: str | None, command: str | None
) -> list[ConfiguredAmplifier]:
    """Return the amplifiers called `names`, or all. The last two name a DAQGeneric's channels."""
    devices = _devices(config)
    wrappers = {}
    for name, entry in devices.items():
        if _driver(entry) == "AECClamp":
            _require(f"The AECClamp {name!r} names a clamp", _keys(entry).get("clamp"), devices)
            wrappers[_keys(entry).get("clamp")] = name
    for name in names:
        _require("--amplifier names a device", name, devices)
    behind = {wrapper: name for name, wrapper in wrappers.items()}
    chosen = [behind.get(name, name) for name in names] or [
        name for name, entry in devices.items() if name in wrappers or _is_amplifier(entry)
    ]
    if not chosen:
        raise InputError(
            f"{config.path} has no amplifier among its devices ({', '.join(devices)}). If one is a "
            "DAQGeneric, name it with --amplifier."
        )
    found, taken = [], set(devices)
    for name in dict.fromkeys(chosen):
        wrapper = _keys(devices[wrappers[name]]) if name in wrappers else None
        channels = (
            (wrapper.get("primaryChannel"), wrapper.get("commandChannel"))
            if wrapper
            else (primary, command)
        )
        target = _target(name, wrappers.get(name, name), devices[name], *channels)
        _require(f"The amplifier {name!r} names a DAQ", target.daq, devices)
        wrapped_name = name if wrapper else _unused(f"{name}Amplifier", taken)
        taken.add(wrapped_name)
        found.append(ConfiguredAmplifier(name, devices[name], wrapped_name, target))
    return found


def can_close_loop(config: ConfigEntry, target: Target) -> bool:
    """Tell whether a dynamic clamp can run on an amplifier: a virtual one, or one on a board."""
    mock = target.driver == "MockClamp" or _keys(_devices(config)[target.daq]).get("mock")
    return target.driver == "VirtualAmplifier" or not mock


def find_loops(config: ConfigEntry, amplifiers: Sequence[ConfiguredAmplifier]) -> list[LoopTarget]:
    """Return a DynamicClamp for each DAQ that can run one: the config's, or one to be added."""
    # Here, so that the command line's help loads nothing heavy.
    from ..clamp._mechanisms.time_courses import MAX_CELLS

    devices, present = _devices(config), {}
    amplifiers = [each for each in amplifiers if can_close_loop(config, each.target)]
    found: list[LoopTarget] = []
    for name, entry in devices.items():
        if _driver(entry) == _LOOP:
            named = _keys(entry).get("clamps") or _keys(entry).get("clamp")
            present[name] = list(named) if isinstance(named, list | tuple) else [named]
    for daq in dict.fromkeys(amplifier.target.daq for amplifier in amplifiers):
        clamps = [each.target.clamp for each in amplifiers if each.target.daq == daq]
        name = next((name for name, own in present.items() if any(c in own for c in clamps)), "")
        if not name:
            name = _unused(_LOOP, [*devices, *(loop.device for loop in found)])
        found.append(LoopTarget(name, present.get(name, clamps[:MAX_CELLS])))
    return found


def edits(config: ConfigEntry, amplifiers: Sequence[ConfiguredAmplifier]) -> list[Edit]:
    """Return what is still to change, last lines first, so that line numbers stay true."""
    found, devices = [], _devices(config)
    # A new dynamic clamp follows the last of its clamps, each of which has its name in the config.
    loops = {
        max(loop.clamps, key=list(devices).index): {
            loop.device: {"driver": _LOOP, "clamps": list(loop.clamps)}
        }
        for loop in find_loops(config, amplifiers)
        if loop.device not in devices
    }
    for amplifier in amplifiers:
        loop = loops.get(amplifier.target.clamp, {})
        if amplifier.wrapped_name != amplifier.name:
            found += _wrap(amplifier, loop)
        elif loop:
            if (entry := devices[amplifier.target.clamp]).inline:
                raise _written_inline(entry, "devices")
            text = config_text(loop, " " * entry.indent)
            found.append(Edit(entry.path, None, entry.last, text, "add the dynamic clamp"))
    found += dict.fromkeys(edit for each in amplifiers for edit in _new_form(_keys(each.entry)))
    found += _import(config) + _add_modules(config)
    # Of two insertions at one place, the one made later ends up above: that must be the deeper.
    return sorted(
        found,
        key=lambda e: (
            str(e.path),
            -e.last,
            e.first is not None,
            len(e.text) - len(e.text.lstrip()),
        ),
    )


def _new_devices(amplifier: ConfiguredAmplifier) -> dict[str, dict[str, Any]]:
    """Return the devices that follow an amplifier, in the order in which they must load."""
    target = amplifier.target
    clamp = {"driver": "AECClamp", "clamp": amplifier.wrapped_name}
    if target.driver == "DAQGeneric":
        clamp.update(primaryChannel=target.primary, commandChannel=target.command)
    return {target.clamp: clamp}


def _wrap(amplifier: ConfiguredAmplifier, loop: Mapping[str, Any]) -> list[Edit]:
    entry, name = amplifier.entry, amplifier.name
    child = next(iter(entry.section.values()))
    if entry.inline:
        raise _written_inline(entry, "devices")
    # The value may be on the same line, as in "Clamp1: readConfigFile(...)".
    rest = entry.text.partition(":")[2].rstrip()
    renamed = f"{' ' * entry.indent}{amplifier.wrapped_name}:{rest}\n"
    head = entry.first if child.path == entry.path and not child.inline else entry.last
    devices = config_text({**_new_devices(amplifier), **loop}, " " * entry.indent)
    return [
        Edit(entry.path, entry.first, head, renamed, f"rename the amplifier {name}"),
        Edit(entry.path, None, entry.last, devices, "add AEC under its old name"),
    ]


def _old_form(value: Any) -> dict[str, Any]:
    """Return the keys that ``'DAQ', '/Dev1/ai0'`` stands for, or none for any other value."""
    if not isinstance(value, list) or len(value) not in (2, 3):
        return {}
    if not all(isinstance(v, str) for v in value) or not re.search(r"\w/\w", value[1]):
        return {}
    return dict(zip(("device", "channel", "mode"), value, strict=False))


def _daq_of(channel: ConfigEntry | None) -> Any:
    if channel is None:
        return None
    old = _old_form(channel.value) or _old_form(channel.get("channel"))
    return channel.get("device") or old.get("device")


def _new_form(section: ConfigEntry) -> Iterator[Edit]:
    """Rewrite an amplifier's channels that are in the old form, which ACQ4 no longer reads."""
    for key, entry in section.section.items():
        if not (keys := _old_form(entry.value)):
            yield from _new_form(entry)
            continue
        if entry.inline:
            raise InputError(
                f"{entry.path}, line {entry.first}: ACQ4 no longer reads a channel written as "
                f"{tuple(entry.value)}. Write 'device': {keys['device']!r}, 'channel': "
                f"{keys['channel']!r} there."
            )
        if key == "channel":
            keys = {k: v for k, v in keys.items() if k == key or k not in section.section}
        else:
            kind = re.search(r"/(a[io])\d", keys["channel"])
            keys = {key: {**keys, **({"type": kind[1]} if kind else {})}}
        text = config_text(keys, " " * entry.indent)
        yield Edit(entry.path, entry.first, entry.last, text, "name a channel as ACQ4 now needs")


def _import(config: ConfigEntry) -> list[Edit]:
    indent, purpose = " " * next(iter(config.section.values())).indent, "load the plugin"
    if (entry := config.section.get("imports")) is None:
        return [Edit(config.path, None, 0, f"{indent}imports: [{_PLUGIN!r}]\n", purpose)]
    if isinstance(entry.value, Expression):
        names: list[Any] = [Expression(f"*({entry.value.text})")]
    else:
        names = [entry.value] if isinstance(entry.value, str) else list(entry.value or ())
    if _PLUGIN in names or _PLUGIN in entry.text.partition("#")[0]:
        return []
    listed = ", ".join(n.text if isinstance(n, Expression) else repr(n) for n in (*names, _PLUGIN))
    return [Edit(entry.path, entry.first, entry.last, f"{indent}imports: [{listed}]\n", purpose)]


def _add_modules(config: ConfigEntry) -> list[Edit]:
    entry = config.section.get("modules")
    present = entry.section if entry else {}
    kinds = [module.get("module") for module in present.values()]
    new = {
        _unused(name, present): module
        for name, module in _MODULES.items()
        if module["module"] not in kinds
    }
    if not new:
        return []
    purpose, indent = "add the calibration window", " " * next(iter(config.section.values())).indent
    if present:
        last = list(present.values())[-1]
        if last.inline:
            raise _written_inline(last, "modules")
        return [Edit(last.path, None, last.last, config_text(new, " " * last.indent), purpose)]
    text = config_text({"modules": new}, indent)
    if entry is None:
        return [Edit(config.path, None, config.last, text, purpose)]
    if isinstance(entry.value, Expression):
        raise _written_inline(entry, "modules")
    return [Edit(entry.path, entry.first, entry.last, text, purpose)]


def _written_inline(entry: ConfigEntry, what: str) -> InputError:
    return InputError(
        f"{entry.path}, line {entry.first}: the {what} are given by an expression, which is not "
        "evaluated here. Write them as a section, or follow the examples in config_examples."
    )


def _devices(config: ConfigEntry) -> dict[str, ConfigEntry]:
    places = [config, config.section.get("misc")]
    if named := config.section.get("configurations"):
        places += named.section.values()
    devices: dict[str, ConfigEntry] = {}
    for entry in (place.section.get("devices") for place in places if place):
        if entry and isinstance(entry.value, Expression):
            raise _written_inline(entry, "devices")
        for name, device in (entry.section if entry else {}).items():
            devices.setdefault(name, device)
    if not devices:
        raise InputError(
            f"{config.path} has no 'devices' section. Give the rig's main config, usually "
            "default.cfg; the files that it includes are followed."
        )
    return devices


def _driver(device: ConfigEntry) -> str:
    return str(device.get("driver")).rpartition(".")[2]


def _keys(device: ConfigEntry) -> ConfigEntry:
    # In older configs a section "config" holds all of a device's keys.
    return device.section.get("config", device)


def _channels(device: ConfigEntry, kind: str) -> dict[str, ConfigEntry]:
    group = _keys(device).section.get("channels", _keys(device))
    return {name: entry for name, entry in group.section.items() if entry.get("type") == kind}


def _is_amplifier(device: ConfigEntry) -> bool:
    if _driver(device) != "DAQGeneric":
        return _driver(device) in _INPUTS
    return all(
        any(channel.get("units") == units for channel in _channels(device, kind).values())
        for kind, units in (("ai", "V"), ("ao", "A"))
    )


def _target(name: str, clamp: str, device: ConfigEntry, primary: Any, command: Any) -> Target:
    driver = _driver(device)
    if driver in _INPUTS:
        daqs = (_daq_of(_keys(device).section.get(key)) for key in _INPUTS[driver])
        mode = "IC"
        if driver == "AxoPatch200":
            mode = "I-Clamp" if _keys(device).get("version") == "200" else "I-Clamp Normal"
        return Target(clamp, next(filter(None, daqs), ""), driver, mode=mode)
    if driver != "DAQGeneric":
        raise InputError(
            f"{name!r} is a {driver}, and AEC wraps a {', '.join(_INPUTS)} or DAQGeneric."
        )
    primary = _channel(name, device, "primary", "ai", "V", primary)
    command = _channel(name, device, "command", "ao", "A", command)
    return Target(clamp, _daq_of(_channels(device, "ai")[primary]), driver, primary, command)


def _channel(
    name: str, device: ConfigEntry, role: str, kind: str, units: str, asked: str | None
) -> str:
    channels = _channels(device, kind)
    fitting = [key for key, entry in channels.items() if entry.get("units") == units]
    fitting += [key for key, entry in channels.items() if entry.get("units") is None]
    if asked is None:
        exact = [key for key in fitting if channels[key].get("units")] or fitting
        asked = exact[0] if len(exact) == 1 else role
    if asked not in fitting:
        raise InputError(
            f"{name!r} has no {kind!r} channel in units of {units!r} called {asked!r}. "
            + (f"Choose one of {fitting} with --{role}-channel." if fitting else "Define one.")
        )
    return asked


def _require(what: str, name: Any, devices: Mapping[str, ConfigEntry]) -> None:
    if not isinstance(name, str) or name not in devices:
        close = difflib.get_close_matches(str(name), devices, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Its devices: {', '.join(devices)}."
        raise InputError(f"{what} {name!r}, which the config does not define. {hint}")


def _unused(name: str, taken: Iterable[str]) -> str:
    return free_name(name, set(taken).__contains__)
