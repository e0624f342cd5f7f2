"""Models of a projection's noise, and a Kalman filter that fits sixteen at once.

They are white noise plus one of: AR(1), a random walk, a slope, or a slope that wanders.
"""

import functools
import math

import numpy as np

from ..._jit import helper
from ...kernels.elementary import log
from ...kernels.lanes import LANES, double, get, put, single
from .dependence import sum_variance
from .stretches import JUMP, LEVEL, REGRESSOR, SIZE, TIME, VALUE, VARIANCE

DIFFUSE = 1e7  # a variance that stands for no knowledge, in units of the noise's
_WHITE, _PHI, _RED, WALK, SLOPE, BEND = range(6)  # columns of the table of models


@functools.lru_cache(maxsize=32)
def noise_models(octaves: int) -> tuple[np.ndarray, np.ndarray]:
    """For series of up to 2^octaves steps: (group, column, lane); and AR(1)'s standard deviation
    of a mean of 1, 2, 4… values, as (group, octave, lane)."""
    rows: list[tuple[float, ...]] = [(1, 0, 0, 0, 0, 0), (1, 0, 0, 0, 1, 0)]
    for memory in 2.0 ** np.arange(1, 8):
        phi = (memory - 1) / (memory + 1)
        rows += [(1 - share, phi, share, 0, 0, 0) for share in (0.2, 0.5, 0.8, 0.95, 1)]
        rows += [(0, phi, 1, 0, 1, 0)]
    # The lengths at which a random walk, or a wandering slope, overtakes the white noise.
    rows += [(1, 0, 0, length**-2, 0, 0) for length in np.geomspace(0.1, 2.0 ** (octaves - 3), 6)]
    rows += [(1, 0, 0, length**-2, 1, 0) for length in (0.1, 1, 4)]
    n_bends = 4 * LANES - len(rows)
    rows += [(1, 0, 0, 0, 1, h**-4) for h in np.geomspace(0.5, 2.0 ** (octaves - 2), n_bends)]
    models = np.array(rows, float).reshape(-1, LANES, 6).transpose(0, 2, 1)
    lengths = 2.0 ** np.arange(octaves + 2)[:, None]
    deviations = np.sqrt(sum_variance(models[:, None, _PHI], lengths) / lengths)
    return np.ascontiguousarray(models), deviations


@helper
def kalman_filter(
    rows: np.ndarray,
    at: int,
    part: int,
    has_slopes: bool,
    model: np.ndarray,
    deviations: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter the values and the regressor. The state is a level, a slope and an AR(1) term.

    `out` gets their whitened products, the same over single steps alone, and the log determinant.
    """
    white, phi, red = get(model, _WHITE) + 1e-6, get(model, _PHI), get(model, _RED)
    walk, bend = get(model, WALK), get(model, BEND)
    span = rows[len(rows) - 1, TIME] - rows[0, TIME]
    free_slope = double(1) if has_slopes else get(model, SLOPE)
    zero = double(0)
    ll, ls, la, ss, sa, aa = (
        double(DIFFUSE),
        zero,
        zero,
        free_slope * (DIFFUSE / span**2),
        zero,
        red,
    )
    y_l = y_s = y_a = x_l = x_s = x_a = yy = xy = xx = zero
    determinant, near = zero, (zero, zero, zero)
    for g in range(len(rows)):
        level = rows[g, LEVEL]
        if g:
            lag = rows[g, TIME] - rows[g - 1, TIME]
            decay = phi
            for _ in range(min(int((rows[g, SIZE] + rows[g - 1, SIZE]) / 2), 256) - 1):
                decay = decay * phi
            y_l, x_l, y_a, x_a = y_l + y_s * lag, x_l + x_s * lag, y_a * decay, x_a * decay
            ll += ls * (2 * lag) + ss * lag**2 + (walk * lag + bend * (lag**3 / 3)) * level
            ls += ss * lag + bend * (lag**2 / 2 * level)
            la, sa, ss = (la + sa * lag) * decay, sa * decay, ss + bend * (lag * level)
            aa = aa * decay * decay + red * (1 - decay * decay) * level
            is_free = rows[g, JUMP] > 0
            if is_free or (g == at and part == 1):
                ll += DIFFUSE
            if has_slopes and (is_free or (g == at and part == 0)):
                ss += DIFFUSE / span**2
        if rows[g, VARIANCE] < 0:
            continue
        loading = get(deviations, int(math.log2(rows[g, SIZE]) + 0.5))
        k_l, k_s, k_a = ll + la * loading, ls + sa * loading, la + aa * loading
        # Where few series are seen, even a model without white noise has some.
        extra = max(rows[g, VARIANCE] - 1 / rows[g, SIZE], 0.0)
        variance = k_l + k_a * loading + (white * (1 / rows[g, SIZE]) + extra) * level
        inverse = 1 / variance
        y, x = rows[g, VALUE] - y_l - y_a * loading, rows[g, REGRESSOR] - x_l - x_a * loading
        yy, xy, xx = yy + y * y * inverse, xy + x * y * inverse, xx + x * x * inverse
        if rows[g, SIZE] == 1:
            near = near[0] + y * y * inverse, near[1] + x * y * inverse, near[2] + x * x * inverse
        y, x = y * inverse, x * inverse
        y_l, y_s, y_a = y_l + k_l * y, y_s + k_s * y, y_a + k_a * y
        x_l, x_s, x_a = x_l + k_l * x, x_s + k_s * x, x_a + k_a * x
        ll, ls, la = ll - k_l * k_l * inverse, ls - k_l * k_s * inverse, la - k_l * k_a * inverse
        ss, sa, aa = ss - k_s * k_s * inverse, sa - k_s * k_a * inverse, aa - k_a * k_a * inverse
        determinant += double(log(single(variance)))
    for row, value in enumerate((yy, xy, xx, near[0], near[1], near[2], determinant)):
        put(out, row, value)
