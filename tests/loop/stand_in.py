"""A strict stand-in for the NI-DAQmx library, made of ctypes callbacks, under the real `nidaqmx`.

Dev1 is an X series board and Usb1 a USB one. Output k drives cell k through an amplifier of
400 pA/V, and input k reads its electrode at 10 mV/mV; input 8 + k reads the membrane itself.
The inputs are wired single-ended, so any other setting reads nonsense. Input 15 is wired to
output 7 instead, and input 14 to line 0. Lines 16 to 23 are wired to lines 0 to 7.

As NI documents it: one converter scans the inputs, by default 10 µs slower than it could; nothing
is reported late in the first 100 waits; and a late wait still waits for the next pulse.

What outlives a process (the held outputs, who has the board) is in a file that every process
maps, and through which a test injects faults. Time is simulated: each call costs a few
microseconds, and the loop's clock is replaced by this one, so a loaded machine changes nothing.
"""

import ctypes
import math
import os
import random
import re
import time
from ctypes import POINTER, c_char_p, c_double, c_int32, c_int64, c_uint32, c_uint64, c_void_p
from types import SimpleNamespace

import numpy as np
import psutil
from scipy.linalg import expm

COMMAND_GAIN, INPUT_GAIN = 4e-10, 10.0
RE, CE, RM, CM, REST, NOISE = 50e6, 3e-12, 50e6, 330e-12, -0.07, 5e-5
OUTPUTS = 8
SINGLE_POINT, POLL, RSE = 12522, 12524, 10083
TIMEBASE = 20e6
SLOW_CLOCK = 1 + 50e-6  # the board's second, by the computer's clock
CALL_TIME = 3e-6
CONVERSION, SETTLING, WARM_UP = 1e-6, 10e-6, 100
DOUBLES, BYTES, COUNT = POINTER(c_double), POINTER(ctypes.c_uint8), POINTER(c_int32)

KINDS = ("ai", "ao", "di", "do")
OPERATIONS = {"read": 1, "write": 2, "wait": 3}
STATE = np.dtype(
    [
        ("output", "f8", OUTPUTS),  # volts at the connector
        ("peak", "f8", OUTPUTS),
        ("lines", "u1", 48),  # port 0, then the PFI lines
        ("owner", "i8", 4),  # the processes that have reserved each of KINDS
        ("reads", "i8"),
        ("violations", "i8"),  # calls that broke one of the driver's rules
        ("linger", "f8"),  # s for which a dead process keeps the board
        ("orphaned", "f8"),
        ("offset", "f8"),  # V, added to every input
        # Faults of the amplifier or the cables: shares that are lost, and a bridge (Ω) left on.
        *[(name, "f8") for name in ("input_lost", "command_lost", "bridge")],
        # A fault acts on one operation, once `reads` has reached `at`, and again after `every`.
        *[(name, "i8") for name in ("operation", "at", "every", "status", "hang")],
        ("stall", "f8"),  # s, before the operation takes effect
        ("dead", "i8"),  # a status that every write returns, in every process
    ]
)


def open_state(path):
    """Return the board's state as a record, making its file if need be."""
    return np.memmap(path, STATE, "r+" if os.path.exists(path) else "w+", shape=1).view(np.ndarray)[
        0
    ]


class Symbol(ctypes._CFuncPtr):
    """As from a real library: a bare address, whose caller must get the argument types right."""

    _flags_, _restype_ = ctypes._FUNCFLAG_CDECL, c_int32


class Refusal(Exception):
    """Carries a DAQmx status."""


class Cell:
    """An RC electrode in an RC cell, solved exactly in its two modes."""

    A = np.array([[-1 / RE / CE, 1 / RE / CE], [1 / RE / CM, -(1 / RE + 1 / RM) / CM]])
    rates, shapes = (part.tolist() for part in np.linalg.eig(A))
    steady = np.linalg.solve(shapes, [RE + RM, RM]).tolist()

    def __init__(self, current):
        self.modes = [share * current for share in self.steady]

    def advance(self, current, step):
        self.modes = [
            share * current + (mode - share * current) * math.exp(rate * step)
            for mode, share, rate in zip(self.modes, self.steady, self.rates, strict=True)
        ]

    def potential(self, node, current, later):
        """Return a node's potential after a `later` (s) that changes nothing."""
        now = self.modes
        self.advance(current, later)
        (fast, slow), self.modes = self.modes, now
        return REST + self.shapes[node][0] * fast + self.shapes[node][1] * slow


def exact_response(current, dt, holding=0.0):
    """Return the electrode's and the membrane's potential at even ticks, by another method."""
    decay, steady = expm(Cell.A * dt), np.array([RE + RM, RM])
    x, out = steady * holding, []
    for value in current:
        out.append(x)
        x = steady * value + decay @ (x - steady * value)
    return REST + np.array(out).T


def exported(*argtypes):
    def mark(method):
        method.argtypes = argtypes
        return method

    return mark


class Driver:
    """The library's functions, without their DAQmx prefix."""

    def __init__(self, path):
        self.state, self.tasks, self.handles = open_state(path), {}, 0x7F00_0000_0000
        self.now = self.cell_time = 0.0
        self.cells, self.pending, self.clock, self.status = {}, None, None, 0
        self.noise, self.flowed = random.Random(0), {}

    def library(self):
        functions = {}
        for name in dir(self):
            if hasattr(method := getattr(self, name), "argtypes"):
                callback = ctypes.CFUNCTYPE(c_int32, *method.argtypes)(self.guarded(method))
                function = Symbol(ctypes.cast(callback, c_void_p).value)
                function.callback = callback
                functions[f"DAQmx{name}"] = function
        return SimpleNamespace(**functions)

    def guarded(self, method):
        def function(*arguments):
            try:
                return method(*arguments) or 0
            except Refusal as refusal:
                self.status = refusal.args[0]
            except Exception:  # ctypes would print it and report success.
                self.state["violations"] += 1
                self.status = -50150
            return self.status

        return function

    def require(self, condition, status):
        if not condition:
            self.state["violations"] += 1
            raise Refusal(status)

    def task(self, handle):
        self.require(handle in self.tasks, -200088)
        return self.tasks[handle]

    # Time, and the cells

    @exported(c_int32, POINTER(c_int64))
    def Clock(self, _, answer):
        self.now += 1e-6
        answer[0], answer[1] = divmod(round(self.now * 1e9), 10**9)

    def tick(self):
        return math.floor((self.now - self.clock.started) / self.clock.period)

    def edge(self, tick):
        return self.clock.started + tick * self.clock.period

    def run_to(self, instant):
        if self.pending and self.pending[0] <= instant:
            (lands, values), self.pending = self.pending, None
            self.run_to(lands)
            self.put(values)
        for k, cell in self.cells.items():
            cell.advance(self.current(k), max(instant - self.cell_time, 0))
        self.cell_time = max(instant, self.cell_time)

    def current(self, k, volts=None):
        volts = self.state["output"][k] if volts is None else volts
        return float(volts * COMMAND_GAIN * (1 - self.state["command_lost"]))

    def spacing(self, task):
        """Return the time between two conversions of a scan."""
        if task.conversion:
            return task.conversion
        return min(CONVERSION + SETTLING, 1 / (task.rate or 1) / len(task.channels))

    def put(self, values):
        for k, value in values.items():
            self.state["output"][k] = value
            self.state["peak"][k] = max(self.state["peak"][k], abs(value))

    def enter(self, operation):
        self.now += CALL_TIME
        s = self.state
        if s["operation"] != OPERATIONS[operation] or s["reads"] < s["at"]:
            return
        s["at"] = s["reads"] + s["every"] if s["every"] else 2**62
        self.now += float(s["stall"])
        while s["hang"]:
            time.sleep(0.01)
        if s["status"]:
            raise Refusal(int(s["status"]))

    # Discovery and errors

    @exported(c_int32, POINTER(c_uint32))
    def GetSystemInfoAttribute(self, attribute, value):
        value[0] = 24 if attribute == 0x1272 else 0

    @exported(c_char_p, c_int32, POINTER(c_int32), c_uint32)
    def GetDeviceAttribute(self, device, attribute, value, size):
        if device not in (b"Dev1", b"Usb1"):
            raise Refusal(-200220)
        if attribute == 0x2326:
            value[0] = 13612 if device == b"Dev1" else 12586
            return 0
        self.require(attribute in (0x2FDC, 0x2FDD), -200197)
        modes = [10178, 10123] + [SINGLE_POINT] * (device == b"Dev1")
        for k, mode in enumerate(modes[:size]):
            value[k] = mode
        return 0 if size else len(modes)

    @exported(c_int32, c_void_p, c_uint32)
    def GetErrorString(self, status, buffer, size):
        return self.text(f"The stand-in reports status {status}.", buffer, size)

    @exported(c_void_p, c_uint32)
    def GetExtendedErrorInfo(self, buffer, size):
        return self.GetErrorString(self.status, buffer, size)

    def text(self, text, buffer, size):
        data = text.encode() + b"\0"
        return len(data) if not size else ctypes.memmove(buffer, data, min(size, len(data))) and 0

    # Tasks

    @exported(c_char_p, POINTER(c_void_p))
    def CreateTask(self, name, handle):
        handle[0] = self.handles = self.handles + 16
        self.tasks[self.handles] = SimpleNamespace(
            kind=None, channels=[], rate=None, running=False, lenient=False, polls=set()
        )
        self.tasks[self.handles].conversion = self.tasks[self.handles].waits = 0

    @exported(c_void_p, c_int32, c_void_p, c_uint32)
    def GetTaskAttribute(self, handle, attribute, buffer, size):
        self.require(attribute == 0x1276, -200197)
        return self.text(f"_unnamedTask<{handle:x}>", buffer, size)

    def add(self, handle, kind, name, low, high, count, terminal=RSE):
        task, match = self.task(handle), re.fullmatch(rf"(Dev1|Usb1)/{kind}(\d+)", name.decode())
        if not match or int(match[2]) >= count:
            raise Refusal(-200170)
        if not -10 <= low < high <= 10:
            raise Refusal(-200077)
        self.require(task.kind in (None, kind) and not task.running, -200559)
        task.kind, task.device = kind, match[1]
        task.channels.append((int(match[2]), low, high, terminal))

    @exported(c_void_p, c_char_p, c_char_p, c_int32, c_double, c_double, c_int32, c_char_p)
    def CreateAIVoltageChan(self, handle, name, alias, terminal, low, high, units, scale):
        self.add(handle, "ai", name, low, high, 16, terminal)

    @exported(c_void_p, c_char_p, c_char_p, c_double, c_double, c_int32, c_char_p)
    def CreateAOVoltageChan(self, handle, name, alias, low, high, units, scale):
        self.add(handle, "ao", name, low, high, OUTPUTS)

    def add_line(self, handle, kind, name):
        task, match = self.task(handle), re.fullmatch(r"Dev1/port([012])/line(\d+)", name.decode())
        if not match or int(match[2]) >= (8 if int(match[1]) else 32):
            raise Refusal(-200170)
        self.require(task.kind in (None, kind) and not task.running, -200559)
        task.kind = kind
        task.channels.append((0, 32, 40)[int(match[1])] + int(match[2]))

    @exported(c_void_p, c_char_p, c_char_p, c_int32)
    def CreateDIChan(self, handle, name, alias, grouping):
        self.add_line(handle, "di", name)

    @exported(c_void_p, c_char_p, c_char_p, c_int32)
    def CreateDOChan(self, handle, name, alias, grouping):
        self.add_line(handle, "do", name)

    @exported(c_void_p, c_int32, c_double, c_uint32, BYTES, c_uint32, COUNT, COUNT, c_void_p)
    def ReadDigitalLines(self, handle, samples, timeout, layout, values, size, count, each, unused):
        task = self.task(handle)
        self.require(task.kind == "di" and task.running, -200473)
        self.require(samples == 1 and size >= len(task.channels) and not unused, -200229)
        self.now += CALL_TIME
        for k, line in enumerate(task.channels):
            values[k] = self.state["lines"][line - 16 if 16 <= line < 24 else line]
        count[0] = each[0] = 1

    @exported(c_void_p, c_int32, c_uint32, c_double, c_uint32, BYTES, COUNT, c_void_p)
    def WriteDigitalLines(
        self, handle, samples, auto_start, timeout, layout, values, count, unused
    ):
        task = self.task(handle)
        self.require(task.kind == "do" and task.running, -200846)
        self.require(samples == 1 and not unused, -209815)
        self.now += CALL_TIME
        for k, line in enumerate(task.channels):
            self.require(values[k] in (0, 1), -200561)
            self.state["lines"][line] = values[k]
        count[0] = 1

    @exported(c_void_p, c_char_p, c_double, c_int32, c_int32, c_uint64)
    def CfgSampClkTiming(self, handle, source, rate, edge, mode, samples):
        task = self.task(handle)
        self.require(mode == SINGLE_POINT and task.device == "Dev1", -200077)
        self.require(source == (b"/Dev1/ai/SampleClock" if task.kind == "ao" else b""), -89120)
        task.rate = TIMEBASE / round(TIMEBASE / rate)

    @exported(c_void_p, c_int32, POINTER(c_double))
    def GetTimingAttribute(self, handle, attribute, value):
        task = self.task(handle)
        known = {0x1344: task.rate, 0x1848: 1 / self.spacing(task), 0x22C9: 1 / CONVERSION}
        self.require(attribute in known, -200197)
        value[0] = known[attribute]

    @exported(c_void_p, c_int32, c_double)
    def SetTimingAttribute(self, handle, attribute, rate):
        task = self.task(handle)
        self.require(attribute == 0x1848 and task.kind == "ai" and not task.running, -200452)
        self.require(rate <= 1 / CONVERSION, -200332)
        self.require(rate >= (task.rate or 0) * len(task.channels), -200081)
        task.conversion = round(TIMEBASE / rate) / TIMEBASE

    @exported(c_void_p, c_int32, c_int32)
    def SetReadAttribute(self, handle, attribute, value):
        self.require((attribute, value) == (0x2232, POLL), -200077)
        self.task(handle).polls.add("read")

    @exported(c_void_p, c_int32)
    def SetRealTimeWaitForNextSampClkWaitMode(self, handle, value):
        self.require(value == POLL and not self.task(handle).running, -200994)
        self.task(handle).polls.add("wait")

    @exported(c_void_p, c_uint32)
    def SetRealTimeConvLateErrorsToWarnings(self, handle, value):
        self.require(not self.task(handle).running, -200994)
        self.task(handle).lenient = bool(value)

    @exported(c_void_p)
    def StartTask(self, handle):
        task, s = self.task(handle), self.state
        side = KINDS.index(task.kind)
        if owner := int(s["owner"][int(side)]):
            if alive(owner):
                raise Refusal(-50103)
            s["orphaned"] = s["orphaned"] or time.time()
            if time.time() < s["orphaned"] + s["linger"]:
                raise Refusal(-50103)
        # An output started after its clock has lost the first ticks.
        self.require(not (side and task.rate and self.clock), -200018)
        s["owner"][int(side)], task.running = os.getpid(), True
        if not side:
            self.run_to(self.now)
            volts = dict(enumerate(s["output"])) | (self.pending[1] if self.pending else {})
            numbers = {channel[0] % 8 for channel in task.channels}
            self.cells = {k: Cell(self.current(k, volts[k])) for k in numbers}
            if task.rate:
                task.started, task.period, task.seen = self.now, SLOW_CLOCK / task.rate, 0
                self.clock = task
                self.pending = self.pending and (self.now, self.pending[1])

    @exported(c_void_p)
    def ClearTask(self, handle):
        task = self.task(handle)
        if task.running:
            self.run_to(self.now)
            self.state["owner"][KINDS.index(task.kind)] = 0
            if task.rate:  # A value that no tick has clocked out never appears.
                self.pending = None
        if task is self.clock:
            self.clock = None
        del self.tasks[handle]

    # The loop's calls

    @exported(c_void_p, c_int32, c_double, c_uint32, DOUBLES, c_uint32, POINTER(c_int32), c_void_p)
    def ReadAnalogF64(self, handle, samples, timeout, layout, values, size, count, reserved):
        task = self.task(handle)
        self.require(task.kind == "ai" and task.running, -200473)
        self.require(samples == 1 and size >= len(task.channels) and not reserved, -200229)
        self.enter("read")
        self.state["reads"] += 1
        self.run_to(began := self.edge(self.tick()) if task.rate else self.now)
        spacing, s = self.spacing(task), self.state
        self.now = max(self.now, began + spacing * (len(task.channels) - 1))
        for k, (number, low, high, terminal) in enumerate(task.channels):
            current, node = self.current(number % 8), number // 8
            volts = self.cells[number % 8].potential(node, current, k * spacing)
            if not node:
                # The amplifier subtracts a current that has flowed, not one that starts now.
                flowed = current if k or not task.rate else self.flowed.get(number, current)
                volts = (volts - float(s["bridge"]) * flowed) * (1 - float(s["input_lost"]))
                self.flowed[number] = current
            if number >= 14:
                volts = (5.0 * s["lines"][0], s["output"][7])[number - 14] / INPUT_GAIN
            volts += self.noise.gauss(0, NOISE)
            volts = volts * INPUT_GAIN + self.state["offset"] if terminal == RSE else high
            values[k] = min(max(volts, low), high)
        count[0] = 1

    @exported(c_void_p, c_int32, c_uint32, c_double, c_uint32, DOUBLES, POINTER(c_int32), c_void_p)
    def WriteAnalogF64(self, handle, samples, auto_start, timeout, layout, values, count, reserved):
        task = self.task(handle)
        self.require(task.kind == "ao" and task.running, -200846)
        self.require(samples == 1 and not reserved, -209815)
        if self.state["dead"]:
            raise Refusal(int(self.state["dead"]))
        self.enter("write")
        written = {}
        for k, (number, low, high, _) in enumerate(task.channels):
            self.require(low <= values[k] <= high, -200561)
            written[number] = values[k]
        count[0] = 1
        if not task.rate:
            self.run_to(self.now)
            self.put(written)
        elif self.clock is None:
            self.pending = (math.inf, written)
        else:
            self.run_to(self.edge(self.tick()))
            self.pending = (self.edge(self.tick() + 1), written)

    @exported(c_void_p, c_double, POINTER(c_uint32))
    def WaitForNextSampleClock(self, handle, timeout, late):
        task = self.task(handle)
        self.require(task is self.clock and task.polls == {"read", "wait"}, -200863)
        self.enter("wait")
        task.waits += 1
        missed = self.tick() - task.seen if task.waits > WARM_UP else 0
        self.now = self.edge(self.tick() + 1) + 1e-6
        task.seen, late[0] = self.tick(), missed > 0
        self.run_to(self.edge(task.seen))
        if missed >= 3 or (missed and not task.lenient):
            raise Refusal(-209803 if missed >= 3 else -209802)
        return 209802 if missed else 0


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def install(path, patch=setattr):
    """Put the stand-in under `nidaqmx` in this process, and its clock under the NI port."""
    from nidaqmx._lib import DaqFunctionImporter, lib_importer

    from acq4_aec.rigs._realtime import port as _port
    from acq4_aec.rigs._realtime import port_daqmx as _daqmx

    library = Driver(path).library()
    importer = DaqFunctionImporter(library)
    for name, value in (("_windll", importer), ("_cdll", importer), ("_encoding", "utf-8")):
        patch(lib_importer, name, value)

    def new_port(*arguments):
        port = _port.new_port(*arguments)
        port["clock"], port["frequency"], port["origin"] = (
            _port.address_of(library.DAQmxClock),
            0,
            0,
        )
        return port

    patch(_daqmx, "new_port", new_port)
    return library
