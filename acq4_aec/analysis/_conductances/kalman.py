"""The likelihood of a voltage trace under the point-conductance model, in linear time.

Units are mV, ms, nS and pF, which keep the covariances near one.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from ..._checks import Array
from ..._numba import cached

SETTLING = 3  # points that fix the unknown state at the start of a stretch
_NOISE_FLOOR = 1e-12  # mV²: keeps the variance above rounding error on a noise-free trace


@cached(njit, nogil=True)
def innovations(
    observed: Array,
    driven: Array,
    edges: NDArray[np.int64],
    model: Array,
    stationary: Array,
    out: Array,
) -> None:
    """Run an extended Kalman filter, and write each prediction's error and variance to `out`.

    The potential is ``w + driven``, where `driven` is the response to injected current, and

        C dw/dt = G (mean - w) + δge (Ee - w - driven) + δgi (Ei - w - driven)
        observed[k] = b0 w[k] + b1 w[k-1] + b2 w[k-2] + n[k] + colour n[k-1]

    with white noise n. The state is (w[k], w[k-1], w[k-2], δge, δgi, n[k-1]). The filter starts
    afresh on each stretch ``edges[j]:edges[j+1]``, from the `stationary` covariance, and the
    stretch's first `SETTLING` points give no output.
    """
    gain, total, mean, e_e, e_i = model[0], model[1], model[2], model[3], model[4]
    keep_e, keep_i, var_e, var_i = model[5], model[6], model[7], model[8]
    b1, b2, noise, colour = model[9], model[10], model[11] + _NOISE_FLOOR, model[12]
    exact = model[13]  # 1, or 0 for Euler steps
    b0 = 1 - b1 - b2
    x, cross = np.empty(6), np.empty(6)
    p = np.empty((6, 6))
    written = 0
    for stretch in range(edges.size - 1):
        first = edges[stretch]
        for i in range(6):
            x[i] = mean if i < 3 else 0.0
            for j in range(6):
                p[i, j] = stationary[i, j]
        for k in range(first, edges[stretch + 1]):
            for i in range(6):
                cross[i] = b0 * p[i, 0] + b1 * p[i, 1] + b2 * p[i, 2] + colour * p[i, 5]
            variance = b0 * cross[0] + b1 * cross[1] + b2 * cross[2] + colour * cross[5] + noise
            error = observed[k] - (b0 * x[0] + b1 * x[1] + b2 * x[2] + colour * x[5])
            if k - first >= SETTLING:
                out[0, written], out[1, written] = error, variance
                written += 1

            # n[k] takes the place of n[k-1], and is measured along with the rest.
            x[5], cross[5] = 0.0, noise
            for i in range(6):
                p[i, 5] = p[5, i] = 0.0
            p[5, 5] = noise
            inverse = 1 / variance
            for i in range(6):
                x[i] += cross[i] * inverse * error
                for j in range(6):
                    p[i, j] -= cross[i] * cross[j] * inverse

            # One step at constant conductance; `weight` is (1 - exp(-rate)) / G, by Padé.
            conductance = total + x[3] + x[4]
            rate = exact * gain * conductance
            weight = gain / (1 + rate / 2 + rate * rate / 12)
            force_e, force_i = e_e - x[0] - driven[k], e_i - x[0] - driven[k]
            change = weight * (total * (mean - x[0]) + x[3] * force_e + x[4] * force_i)
            f_w = 1 - weight * conductance
            f_e = weight * (force_e - exact * change / 2)
            f_i = weight * (force_i - exact * change / 2)
            x[2], x[1] = x[1], x[0]
            x[0] += change
            x[3] *= keep_e
            x[4] *= keep_i
            for j in range(6):
                p[2, j], p[1, j] = p[1, j], p[0, j]
                p[0, j] = f_w * p[0, j] + f_e * p[3, j] + f_i * p[4, j]
                p[3, j] *= keep_e
                p[4, j] *= keep_i
            for i in range(6):
                p[i, 2], p[i, 1] = p[i, 1], p[i, 0]
                p[i, 0] = f_w * p[i, 0] + f_e * p[i, 3] + f_i * p[i, 4]
                p[i, 3] *= keep_e
                p[i, 4] *= keep_i
            p[3, 3] += var_e * (1 - keep_e * keep_e)
            p[4, 4] += var_i * (1 - keep_i * keep_i)
