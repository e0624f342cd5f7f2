"""A jump from one level to another."""

import numpy as np

from .form import Form


class Level(Form):
    name = "level"

    def columns(self, time: np.ndarray, start: np.ndarray, duration: np.ndarray) -> np.ndarray:
        return (np.arange(len(time))[:, None] >= start)[..., None].astype(float)
