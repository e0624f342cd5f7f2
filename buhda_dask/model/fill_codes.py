"""The numbers that are by custom written in place of a missing value."""

import numpy as np

from .._jit import helper

_NINES = (999, 9999, 99_999, 999_999, 999.9, 9999.9, 999.99, 9999.99, 99_999.9, 9.99e8)
_LIMITS = (32_767, 32_768, 65_535, 2**31, 2**32)  # of integers, as single floats round them
_CODES = np.array([-99, -99.9, -99.99, *_NINES, *_LIMITS, *np.negative([*_NINES, *_LIMITS])], "f4")
_HUGE = 9.9e19  # 1e20, NetCDF's 9.97e36, and the limits of floats


@helper
def is_fill_code(value: float) -> bool:
    """Whether it is such a number. It marks a gap only where it lies far from the true values."""
    if not abs(value) >= 99:
        return False
    is_code = abs(value) > _HUGE
    for k in range(len(_CODES)):
        is_code |= np.float32(value) == _CODES[k]
    return is_code


def are_fill_codes(values: np.ndarray) -> np.ndarray:
    """`is_fill_code` of each element."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return np.asarray(np.isin(single, _CODES) | (np.isfinite(values) & (abs(single) > _HUGE)))
