"""NI boards. Everything that touches `nidaqmx`, its private parts included, is in this file.

`nidaqmx` finds the driver and sets up the tasks. It lacks the wait for the next tick and the
real-time properties, and its reads are too slow, so those go straight to the same library.
That takes two private parts, in `_handle` and `_function`, which `tests/test_private_parts.py`
holds against each new version.
"""

from __future__ import annotations

import ctypes
import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numba import carray, cfunc

from ..._checks import same_setting
from ..._numba import cached
from .boards import HARDWARE_TIMED, Input, LoopError, NIBoard, UnsafeOutputError
from .port import (
    LATE_WAIT,
    PAUSE,
    PORT,
    READ,
    READ_LINES,
    SIGNATURE,
    WAIT,
    WRITE_LINES,
    address_of,
    call,
    new_port,
    new_wires,
    now,
    spin,
)
from .spares import Spare, of_kind

_TESTED = "1.7.0"  # the version of nidaqmx whose private parts these are
_POLL = 12524
_RESERVED = -50103
_TIMEOUT = 0.5  # s, for any one call in the loop
_RESCUE_TIME = 5.0  # s that a board may stay reserved after its owner has died
_WARM_UP = 102  # cycles; the driver reports nothing late in its first 100
# Between two conversions (s). M and X series boards settle to a few steps of their converter in
# this time from an amplifier's output. The driver's own choice is 11 to 14 µs.
_SCAN_SPACING = 5e-6
_SCAN_CLOCK = 20e6  # Hz, of which the converter's rate is a fraction
_SLOW_BUSES = ("USB", "COMPACT_DAQ", "TCPIP")

_INPUTS, _OUTPUTS, _COUNT, _LATE, _LINES_IN, _LINES_OUT = (
    PORT.fields[name][1]  # type: ignore[index]
    for name in ("inputs", "outputs", "count", "late", "lines_in", "lines_out")
)


def _operate(operation: int, address: Any) -> Any:
    p = carray(address, 1, PORT)[0]
    one, zero, count, status = np.int32(1), np.int32(0), p.address + _COUNT, np.int32(0)
    p.before = now(p)
    if operation == PAUSE:
        spin(p, p.until)
    elif operation == WAIT:
        p.late = 0
        status = call(p.wait, (p.ai, p.timeout, p.address + _LATE))
        if p.late and not status:
            status = np.int32(LATE_WAIT)
    elif operation == READ:
        # One sample of each channel, grouped by channel.
        size = np.int32(p.channels)
        status = call(p.read, (p.ai, one, p.timeout, zero, p.address + _INPUTS, size, count, 0))
    elif operation == READ_LINES:
        lines, size, each = p.address + _LINES_IN, np.int32(p.lines), p.address + _LATE
        status = call(p.read_lines, (p.di, one, p.timeout, zero, lines, size, count, each, 0))
    elif operation == WRITE_LINES:
        lines = p.address + _LINES_OUT
        status = call(p.write_lines, (p.do, one, zero, p.timeout, zero, lines, count, 0))
    else:
        # One sample of each channel, with no automatic start.
        status = call(p.write, (p.ao, one, zero, p.timeout, zero, p.address + _OUTPUTS, count, 0))
    p.after = now(p)
    return status


@cache
def compiled_port() -> Any:
    """Return the port's C function."""
    return cached(cfunc, SIGNATURE)(_operate)


def inspect(board: NIBoard) -> list[str]:
    """Raise if the board is absent or lacks the timing mode. Return warnings about it."""
    with _driver(f"{board.device} cannot be used") as nidaqmx:
        device = nidaqmx.system.Device(board.device)
        slow = device.bus_type.name in _SLOW_BUSES
        advice = "USB and network boards take a millisecond or so a cycle, too slow for a cell."
        if board.timing == HARDWARE_TIMED:
            single = nidaqmx.constants.AcquisitionType.HW_TIMED_SINGLE_POINT
            if single not in device.ai_samp_modes or single not in device.ao_samp_modes:
                raise LoopError(
                    f"{board.device} has no hardware-timed single-point mode. Use a PCI or PXI "
                    f"board of the M or X series, or on-demand timing. {advice * slow}".strip()
                )
        return [f"{board.device} is not on a PCI or PXI bus. {advice}"] * slow


def scan_delay(board: NIBoard, electrode: int, dt: float) -> float:
    """Return how much later an electrode is sampled than if it were alone (s), at ticks of `dt`.

    On demand it is earlier: the write, which the kernel counts from, waits for the whole scan.
    """
    clocked, count = board.timing == HARDWARE_TIMED, len(board.inputs)
    if count == 1:
        return 0.0
    return _spacing(tuple(board.inputs), dt) * (electrode if clocked else electrode + 1 - count)


@lru_cache(maxsize=16)
def _spacing(inputs: tuple[Input, ...], dt: float) -> float:
    with _driver("The inputs cannot be used") as nidaqmx, _input_task(nidaqmx, inputs) as task:
        return _space_conversions(nidaqmx, task, len(inputs), dt)


def _space_conversions(nidaqmx: Any, task: Any, count: int, dt: float) -> float:
    """Fix the time between conversions, which the driver would vary, and return it (s)."""
    try:
        shortest = 1 / task.timing.ai_conv_max_rate
    except nidaqmx.errors.DaqError:  # It has a converter for each input.
        return 0.0
    # The scan is to leave half of the tick for the rest of the cycle.
    periods = max(min(_SCAN_SPACING, dt / 2 / count), shortest) * _SCAN_CLOCK
    with suppress(nidaqmx.errors.DaqError):  # Then its own choice stands, and is recorded.
        task.timing.ai_conv_rate = _SCAN_CLOCK / math.ceil(periods - 1e-6)
    return 1 / task.timing.ai_conv_rate


class NIPort:
    """A board's two tasks, from `open` to `close`. `close` is safe to call at any stage."""

    def __init__(self, board: NIBoard, dt: float) -> None:
        self.board, self._tasks, self._touched = board, ExitStack(), False
        self.port = new_port(compiled_port(), dt, board.timing == HARDWARE_TIMED)
        self._dt, self.port["warm_up"] = dt, _WARM_UP
        self.core, self.wires = None, _wires(board)
        self.first_input = len(board.headstages)
        self.first_output = sum(stage.output is not None for stage in board.headstages)
        self.port["outputs"][0, : len(board.outputs)] = [safe for _, _, safe in board.outputs]

    def open(self) -> None:
        """Start the tasks, with the holding current on the outputs."""
        board, p = self.board, self.port[0]
        with _driver(f"{board.device} could not be started") as nidaqmx:
            ai = self._tasks.enter_context(_input_task(nidaqmx, board.inputs))
            ao = self._tasks.enter_context(_output_task(nidaqmx, board))
            if p.clocked:
                p.dt = self._clock(nidaqmx, ai, ao, self._dt)
                p.wait = address_of(_function("WaitForNextSampleClock"))
            if len(board.inputs) > 1:
                _space_conversions(nidaqmx, ai, len(board.inputs), self._dt)
            p.ai, p.ao, p.channels = _handle(ai), _handle(ao), len(board.inputs)
            p.read = address_of(_function("ReadAnalogF64"))
            p.write = address_of(_function("WriteAnalogF64"))
            p.timeout = _TIMEOUT
            # The input clocks the output, so the output is ready and loaded first.
            ao.start()
            self._touched = True
            _write_safe(ao, board)
            self._open_lines(nidaqmx)
            ai.start()

    def _open_lines(self, nidaqmx: Any) -> None:
        """Lines are untimed, so that those of any port and any board will do."""
        p = self.port[0]
        if lines := of_kind(self.board.spares, "di"):
            p.di = _handle(self._tasks.enter_context(_line_task(nidaqmx, lines)))
            p.read_lines, p.lines = address_of(_function("ReadDigitalLines")), len(lines)
        if lines := of_kind(self.board.spares, "do"):
            p.do = _handle(self._tasks.enter_context(_line_task(nidaqmx, lines)))
            p.write_lines = address_of(_function("WriteDigitalLines"))
            p.lines_out[: len(lines)] = [line.holding for line in lines]

    def _clock(self, nidaqmx: Any, ai: Any, ao: Any, dt: float) -> float:
        single = nidaqmx.constants.AcquisitionType.HW_TIMED_SINGLE_POINT
        ai.timing.cfg_samp_clk_timing(1 / dt, sample_mode=single)
        source = f"/{self.board.device}/ai/SampleClock"
        ao.timing.cfg_samp_clk_timing(1 / dt, source=source, sample_mode=single)
        ai.in_stream.wait_mode = nidaqmx.constants.WaitMode.POLL
        for task, name, value in (
            (ai, "WaitForNextSampClkWaitMode", _POLL),
            (ai, "ConvLateErrorsToWarnings", 1),
            (ao, "ConvLateErrorsToWarnings", 1),
        ):
            arguments = ctypes.c_void_p(_handle(task)), ctypes.c_int32(value)
            if (status := _function(f"SetRealTime{name}")(*arguments)) < 0:
                raise LoopError(f"{self.board.device} could not be started: {self.explain(status)}")
        if not same_setting(rate := ai.timing.samp_clk_rate, 1 / dt):
            raise LoopError(
                f"{self.board.device} cannot tick at {1 / dt:.7g} Hz; its nearest rate is "
                f"{rate:.7g} Hz. Use that, or a rate that divides its clock, such as 10 or 20 kHz."
            )
        return 1 / rate

    def explain(self, status: int) -> str:
        """Return the driver's words for a status. Call it on the thread that got the status."""
        text = ctypes.create_string_buffer(2048)
        with suppress(Exception):
            _function("GetErrorString")(ctypes.c_int32(status), text, ctypes.c_uint32(len(text)))
        return f"NI-DAQmx error {status}: {' '.join(text.value.decode(errors='replace').split())}"

    def close(self) -> None:
        """Clear the tasks and write the holding current once more, on demand."""
        with suppress(Exception):  # Whether the write works is what counts.
            self._tasks.close()
        if self._touched:
            make_safe(self.board, patience=_TIMEOUT)
            self._touched = False


def _wires(board: NIBoard) -> np.ndarray:
    wires, names = new_wires(board.holding), [name for name, _, _ in board.outputs]
    for k, (wire, stage) in enumerate(zip(wires, board.headstages, strict=True)):
        wire.input, wire.gain, wire.offset = k, stage.input.gain, stage.input.offset
        if output := stage.output:
            wire.output, wire.output_range = names.index(output.channel), output.range
            wire.output_gain, wire.output_offset = output.gain, output.offset
    if monitor := board.monitor:
        wire = wires[monitor.electrode]
        wire.monitor = names.index(monitor.channel)
        wire.monitor_gain, wire.monitor_range = monitor.gain, monitor.range
    return wires


def make_safe(board: NIBoard, patience: float = _RESCUE_TIME) -> None:
    """Put every output at its holding level, trying for `patience` (s)."""
    deadline = time.monotonic() + patience
    while True:
        try:
            with _driver("the write failed") as nidaqmx, ExitStack() as last:
                if lines := of_kind(board.spares, "do"):  # These also if the current's write fails.
                    last.callback(_rest_lines, nidaqmx, lines)
                with _output_task(nidaqmx, board) as task:
                    task.start()
                    return _write_safe(task, board)
        except LoopError as error:
            if time.monotonic() >= deadline:
                held = [line.channel for line in of_kind(board.spares, "do")]
                names = ", ".join([*(name for name, _, _ in board.outputs), *held])
                raise UnsafeOutputError(
                    f"CURRENT MAY STILL BE FLOWING: switch the amplifier to I=0 now. The holding "
                    f"current could not be put back on {names}, because {error}"
                ) from error
            time.sleep(0.02)


@contextmanager
def _input_task(nidaqmx: Any, inputs: Sequence[Input]) -> Iterator[Any]:
    with nidaqmx.Task() as task:
        for part in inputs:
            task.ai_channels.add_ai_voltage_chan(
                part.channel,
                terminal_config=nidaqmx.constants.TerminalConfiguration[part.terminal.upper()],
                min_val=-part.range,
                max_val=part.range,
            )
        yield task


@contextmanager
def _output_task(nidaqmx: Any, board: NIBoard) -> Iterator[Any]:
    with nidaqmx.Task() as task:
        for name, limit, _ in board.outputs:
            task.ao_channels.add_ao_voltage_chan(name, min_val=-limit, max_val=limit)
        yield task


@contextmanager
def _line_task(nidaqmx: Any, lines: Sequence[Spare]) -> Iterator[Any]:
    """Yield a running task for lines of one kind. Outputs start at their holding levels."""
    with nidaqmx.Task() as task:
        for line in lines:
            if line.is_output:
                task.do_channels.add_do_chan(line.channel)
            else:
                task.di_channels.add_di_chan(line.channel)
        task.start()
        if lines[0].is_output:
            writer = nidaqmx.stream_writers.DigitalMultiChannelWriter(task.out_stream, False)
            writer.verify_array_shape = False
            levels = np.array([line.holding for line in lines], dtype=bool)
            writer.write_one_sample_one_line(levels, timeout=_TIMEOUT)
        yield task


def _rest_lines(nidaqmx: Any, lines: Sequence[Spare]) -> None:
    with _line_task(nidaqmx, lines):
        pass


def _write_safe(task: Any, board: NIBoard) -> None:
    from nidaqmx.stream_writers import AnalogMultiChannelWriter

    writer = AnalogMultiChannelWriter(task.out_stream, auto_start=False)
    writer.verify_array_shape = False
    volts = [min(max(safe, -limit), limit) for _, limit, safe in board.outputs]
    writer.write_one_sample(np.array(volts), timeout=_TIMEOUT)


def _handle(task: Any) -> int:
    with _private_part("a task's handle"):
        return int(task._handle.value)


def _function(name: str) -> Any:
    with _private_part("the driver's library"):
        from nidaqmx._lib import lib_importer

        # Handles mean something only to the library that made them.
        return getattr(lib_importer.windll, f"DAQmx{name}")


@contextmanager
def _private_part(what: str) -> Iterator[None]:
    try:
        yield
    except (AttributeError, ImportError, TypeError) as error:
        raise LoopError(
            f"This version of nidaqmx does not give {what} as version {_TESTED} does ({error}). "
            f"Install that one: pip install nidaqmx=={_TESTED}"
        ) from error


@contextmanager
def _driver(failure: str) -> Iterator[Any]:
    """Yield the `nidaqmx` package, and report its errors as `failure`."""
    try:
        import nidaqmx
        import nidaqmx.stream_writers
        import nidaqmx.system
    except ImportError as error:
        raise LoopError(
            f"An NI board needs the nidaqmx package ({error}). Install it: pip install nidaqmx"
        ) from error
    try:
        yield nidaqmx
    except nidaqmx.errors.Error as error:
        text = " ".join(str(error).split())
        if getattr(error, "error_code", 0) == _RESERVED:
            text += " Another task has the board: stop it, or close the program that runs it."
        raise LoopError(f"{failure}: {text}") from error
