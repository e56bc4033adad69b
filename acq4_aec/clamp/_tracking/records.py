"""A tracker's memory, as Python and compiled code both see it."""

from .._engine.records import _record

# The values that depend on the electrode are one vector, blended from the rows of a grid over the
# logarithms of the factors on its resistance and its capacitance. These scalars come first.
RESISTANCE, CAPACITANCE, TAIL, STABLE_LOAD, SCALARS = range(5)
POINTS = 2  # in each tick, of the change in the step response that uneven steps read

# `r` and `c` are those logarithms, and `s` is the slope of `r` (1/s).
TRACKER = _record(
    # The vector, its grid, and the parts of the vector that the tracker itself reads.
    "live width grid rows columns corner chunk steps by_r by_c reach "
    # The probe's generator, and the rings of past probes and whole currents, newest first.
    "random probes currents newest "
    # The block of ticks from which one correction is made.
    "block tick count frozen ringing fallen_back",
    "r_low r_high c_low c_high r_scale c_scale r_share c_share "
    "bending size peak pole probe once twice "
    # The high-pass filter, and its states for those two and for the error.
    "cutoff slow_probe slower_probe slow_current slower_current slow_error slower_error "
    # A block's sums of products of the error and the probe's effects through `r` and `c`.
    "rr rc cc re ce ee quiet "
    # The estimate, its covariance, and the estimates of a moment ago.
    "r s c p_rr p_rs p_rc p_ss p_sc p_cc recent_r recent_c earlier_r earlier_c age "
    # The time until the cell counts as silent, and the guard's score for ringing a block ago.
    "firing score "
    # Fading sums of the evidence for a sudden change.
    "r_push r_weight r_spread c_push c_weight c_spread",
)
