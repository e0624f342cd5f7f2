"""From one level to another along an S-curve. It is reported, and drawn, as a ramp."""

import numpy as np

from .form import Form


class Sigmoid(Form):
    name = "sigmoid"
    shortest = 8  # a briefer one cannot be told from a ramp
    longest = None
    odds = 0.001

    def columns(self, time: np.ndarray, start: np.ndarray, duration: np.ndarray) -> np.ndarray:
        """The logistic curve that the ramp of this start and duration fits best."""
        from_middle = (np.arange(len(time))[:, None] - start + 1) / duration - 0.5
        return np.asarray((1 + np.tanh(2.6 * from_middle)) / 2)[..., None]
