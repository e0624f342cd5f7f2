"""From one cycle to another: a step in the two terms of the season's first harmonic."""

import numpy as np

from .form import Form


class Season(Form):
    name = "season"
    segments = "seasonal"  # which only `detect_each` asks for
    parts = 2

    def columns(self, time: np.ndarray, start: np.ndarray, duration: np.ndarray) -> np.ndarray:
        """`time` counts cycles."""
        is_after = np.arange(len(time))[:, None] >= start
        return is_after[..., None] * first_harmonic(time)[:, None]


def first_harmonic(cycles: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)])
