"""Loops over one vector that kernels share."""

import numpy as np

from .._jit import helper, inlined_summation


@inlined_summation
def dot(first: np.ndarray, second: np.ndarray) -> float:
    result = 0.0
    for i in range(len(first)):
        result += first[i] * second[i]
    return result


@inlined_summation
def total(values: np.ndarray) -> float:
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


@helper
def subtract(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] -= factor * source[i]


@helper
def median_of_three(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))
