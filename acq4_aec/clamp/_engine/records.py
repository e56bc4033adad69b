"""The engine's memory, as Python and compiled code both see it. Addresses are held as integers."""

from typing import Any

import numpy as np

from .._mechanisms.time_courses import MAX_CELLS

# Slots at the start of the array of values, which the core and the equations share. The recorded
# variables follow from RECORDED, then each mechanism's own slots, then tables and waveforms.
TIME, STEP, TICK, FIRST, FAULT = range(5)
VOLTAGE, EXCESS, CURRENT, LOAD, INTERNAL, RECORDED = (5 + k * MAX_CELLS for k in range(6))

# Why a loop has tripped. Zero means that it has not.
(
    NOT_FINITE,
    IMPLAUSIBLE,
    CLIPPED,
    OSCILLATION,
    SATURATION,
    MISSED_TICKS,
    STALL,
    BAD_STEP,
    EQUATIONS,
    EXTERNAL,
    STUCK,
    WRONG_GAIN,
    WRONG_SHAPE,
    RESISTANCE_LOST,
    CAPACITANCE_LOST,
) = range(1, 16)
OF_THE_LOOP = (MISSED_TICKS, STALL, BAD_STEP, EQUATIONS, EXTERNAL)  # the others name a cell

# The last entry of a row is the sum of these, each shifted left by FLAG_BITS for each cell before.
BLANKED, TESTED, FLAG_BITS = 1, 2, 2
FLAGS = "guard_flags"  # that entry's name
TRACKED = ("electrode_resistance", "electrode_capacitance")  # before it, if the loop tracks

# How a drive sets its parameter: waveforms by their ending, then schedules.
OFF, HOLD, REPEAT, STEPS, RAMPS = range(5)

FINE = 32  # points of the tabulated step response in each tick

# The guards' model of the cell is MODES low-pass filters of the current, and EARLY taps.
MODES, EARLY, LONGEST_TEST = 8, 16, 32
# Where each of its vectors begins: the filters' states; how far they move in a tick; their weights
# in the reading, and in the true potential a moment ahead; the taps; those of a bridge; and the
# errors in the last test of the input.
STATES, RATES, SEEN, AHEAD, TAPS = (k * MODES for k in range(5))
BRIDGE, ERRORS = TAPS + EARLY, TAPS + 2 * EARLY
MODEL_SIZE = ERRORS + LONGEST_TEST

# The watch for oscillation fits the last of TERMS signals with the others. Its vectors are the
# signals, the fitted weights, and three matrices of sums of their products.
TERMS = 5
SIGNALS, WEIGHTS = 0, TERMS
RECENT, EARLIER, SCRATCH, FIT_SIZE = (2 * TERMS + k * TERMS**2 for k in range(4))


def assign(to: Any, **fields: float) -> None:
    """Set fields of a record."""
    for name, value in fields.items():
        to[name] = value


def _record(whole: str, real: str) -> np.dtype:
    """Return the type of a record with these integers and these doubles."""
    fields = [(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()]
    return np.dtype(fields, align=True)


# `entry` and `trip` stay first: other modules' cached machine code finds them there.
HEAD = _record(
    "entry trip trip_cell equations values cells cell_count drives drive_count recorded "
    "started latency rebin dry check_input missed raw currents row windows window tracked",
    "dt clock kernel_clock trip_time trip_value max_gap max_missed backlog worst_gap",
)

CELL = _record(
    # The kernel and the ring of past currents, newest first; times are in ticks.
    "taps tap_count table levels onsets capacity newest count window regular tracker "
    # The guard of the input.
    "model early stride skipped trial_length samples left answered live doubts failed testing "
    "pulse_ticks paused "
    # The guards against artefacts and oscillation.
    "blind jumped stray fit gathered turns clipped",
    "resistance tail decay log_decay tail_state "
    "holding max_current junction lowest highest input_range max_saturation saturation noise "
    # The model, and the trials of the input against it.
    "rest input_resistance sharpness ahead_gain seen predicted floor ceiling trusted "
    "last_raw last_slope last_due last_due_slope last_bridge last_bridge_slope roughness flicker "
    "least_bridge turned unlike pauses pulse gain still_raw still_drop still_time "
    # A trial's sums of products of the bends: those due, a bridge's, and the error.
    "dd de ee bb be "
    # The like over the last few samples, in a trial or not.
    "recent_dd recent_de recent_ee "
    # Artefacts.
    "blank_below blank_above credit blind_time reading reading_drop good_voltage good_current "
    # Oscillation.
    "dt smoothing electrode_smoothing stable_load most_lost last_voltage last_drop last_seen "
    "last_current last_wanted last_beyond drive smooth_drive foreign smooth_foreign drive_sum "
    "foreign_sum load_sum watched stirred spike span heading extreme low high swing score",
)

DRIVE = _record("kind target ended data size cursor", "per_second")
