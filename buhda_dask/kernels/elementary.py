"""log and exp of single lanes, to six digits. LLVM's own would take them a lane at a time."""

import math
from typing import Any

from .._jit import helper
from .lanes import floor, frexp, power_of_two
from .tiles import greater, lesser

_LOG_2, _ROOT_2 = math.log(2), math.sqrt(2)


@helper
def log(x: Any) -> Any:
    mantissa, exponent = frexp(x)
    y = (mantissa - _ROOT_2) / (mantissa + _ROOT_2)
    square = y * y
    series = y * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))  # of 2 artanh y
    return series + (exponent + 0.5) * _LOG_2


@helper
def exp(x: Any) -> Any:
    """Saturates at about 10^±35."""
    x = lesser(greater(x, -80), 80)
    exponent = floor(x * (1 / _LOG_2) + 0.5)
    r = x - exponent * _LOG_2
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    return series * power_of_two(exponent)
