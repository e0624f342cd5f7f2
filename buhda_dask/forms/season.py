"""From one cycle to another: a step in the two terms of the season's first harmonic."""

import numpy as np

from .form import Form

FORM = Form("season", code=3, odds=0.1, is_seasonal=True)


def first_harmonic(cycles: np.ndarray) -> np.ndarray:
    """Return the (step, 2) cosine and sine, for times that are counted in cycles."""
    return np.column_stack([np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)])
