"""Tail probabilities as -log10, which stay finite however far out."""

import math

from .._jit import helper

_LOG_10 = math.log(10)


@helper
def normal_tail(square: float) -> float:
    """Of a normal deviate above √square."""
    if square < 400:
        return -math.log10(math.erfc(math.sqrt(square / 2)) / 2)
    return (square + math.log(2 * math.pi * square)) / (2 * _LOG_10)


@helper
def student_tail(square: float, freedom: float) -> float:
    """Of Student's t² above `square`, by Wallace's normal deviate."""
    return normal_tail((freedom - 0.5) * math.log1p(square / freedom)) - math.log10(2.0)


@helper
def chi_square_tail(ratio: float, freedom: float) -> float:
    """Of a chi-square above `ratio` times its mean."""
    if ratio <= 1:
        return 0.0
    # The signed root of the deviance, shifted to a mean of 0.
    root = math.sqrt(freedom * max(ratio - 1 - math.log(ratio), 0.0))
    return normal_tail((root + math.sqrt(2 / (9 * freedom))) ** 2)
