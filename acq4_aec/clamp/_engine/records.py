"""The engine's memory, as Python and compiled code both see it. Addresses are held as integers."""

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
) = range(1, 12)
OF_ONE_CELL = (NOT_FINITE, IMPLAUSIBLE, CLIPPED, OSCILLATION, SATURATION, STUCK)

# How a drive sets its parameter: waveforms by their ending, then schedules.
OFF, HOLD, REPEAT, STEPS, RAMPS = range(5)

FINE = 32  # points of the tabulated step response in each tick


def _record(whole: str, real: str) -> np.dtype:
    fields = [(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()]
    return np.dtype(fields, align=True)


# `entry` and `trip` stay first: other modules' cached machine code finds them there.
HEAD = _record(
    "entry trip trip_cell equations values cells cell_count drives drive_count recorded "
    "started latency rebin dry check_input missed raw currents row",
    "dt clock kernel_clock trip_time trip_value max_gap max_missed backlog worst_gap",
)

CELL = _record(
    # The kernel and the ring of past currents, newest first; times are in ticks.
    "taps tap_count table levels onsets capacity newest count window regular "
    # Counts of the watch for oscillation.
    "growing clipping clipped passages "
    # What the watch on the input has seen of it.
    "answered noisy unanswered",
    "resistance tail decay log_decay tail_state "
    "holding max_current junction lowest highest input_range max_saturation saturation "
    "hysteresis quick_half last_voltage last_wanted heading extreme extreme_time turn turn_time "
    "swing older_swing first_swing half older_half feedback drive "
    "low high last_low last_high rail rail_time ringing rail_feedback rail_drive "
    "dwelt overshoot last_overshoot "
    "shortest_lag longest_lag elastance slow_elastance most_lost "
    "last_raw last_change last_drop flicker asked unexplained "
    "frozen_time frozen_drop still_raw still_time still_drop",
)

DRIVE = _record("kind target ended data size cursor", "per_second")
