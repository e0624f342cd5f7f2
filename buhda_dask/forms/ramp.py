"""From one level to another at an even rate."""

import numpy as np

from .form import Form


class Ramp(Form):
    name = "ramp"
    shortest = 2
    longest = None
    odds = 0.003  # a thirtieth of a jump's, shared by some ten durations that data can tell apart

    def columns(self, time: np.ndarray, start: np.ndarray, duration: np.ndarray) -> np.ndarray:
        before, last = time[start - 1], time[np.minimum(start + duration, len(time)) - 1]
        rise = (time[:, None] - before) / np.maximum(last - before, 1e-12)
        return np.asarray(np.clip(rise, 0, 1, out=rise)[..., None])
