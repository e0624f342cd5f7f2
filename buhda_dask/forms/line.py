"""From one line to another: a jump, a bend or both."""

import numpy as np

from .form import Form


class Line(Form):
    name = "line"
    segments = "linear"
    parts = 2

    def columns(self, time: np.ndarray, start: np.ndarray, duration: np.ndarray) -> np.ndarray:
        is_after = np.arange(len(time))[:, None] >= start
        since = time[:, None] - (time[start - 1] + time[start]) / 2
        return np.stack([is_after, is_after * since], axis=-1)
