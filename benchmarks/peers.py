"""Other packages' methods, as their users would call them."""

import numpy as np
from scipy.stats import median_abs_deviation
from skchange.detectors import SeededBinarySegmentation
from skchange.interval_scorers import ESACScore


def esac(panel):
    """With its default penalty, on series scaled by their MAD as its authors do."""
    scale = median_abs_deviation(np.diff(panel, axis=0), scale="normal") / np.sqrt(2)
    scaled = np.asarray(panel / scale, np.float64)
    return SeededBinarySegmentation(ESACScore()).fit(scaled).predict(scaled).tolist()
