"""What the panel's pooled noise says of the noise of one of its series."""

import math

import numpy as np
from scipy.special import softmax

from .._tuning import FAINT_ODDS, FAINT_RATIO, SLOW_SERIES, SLOW_SHARE
from ..model.noises import all_noises

_MOST_TOLD = 10  # series' worth of evidence, since the noises are only a grid
_ODDS = 0.01  # that the usual noise is not white, before the panel is seen
_ERRORS = 3.0  # standard errors, beyond which power at low frequencies counts


def default_noise_prior(longest: float = math.inf) -> np.ndarray:
    """Return the prior of each of `all_noises` for a series that has no panel.

    Noises whose memory lasts for more than `longest` steps are left out.
    """
    noises = all_noises()
    is_other = (noises.innovation > 0) & (noises.first + noises.second <= 1 - 1 / longest)
    return np.where(noises.innovation == 0, 1 - SLOW_SHARE, SLOW_SHARE * is_other / is_other.sum())


def lowest_ratio(spectrum: np.ndarray) -> tuple[float, int]:
    """Return the power at the lowest frequencies over the usual, and how many those are."""
    count = max(len(spectrum) // 25, 2)
    return float(spectrum[1 : count + 1].mean() / np.median(spectrum)), count


def noise_prior_given(spectrum: np.ndarray, freedom: float, least: float) -> np.ndarray:
    """Return the prior of each of `all_noises` for one series of a panel with that spectrum.

    Most weight goes to the models with the best Whittle likelihood. The others share a probability
    that grows with the excess power at low frequencies. Faint slow noise imitates a jump at little
    cost, so a series is expected to have it only if the spectrum shows it.

    Args:
        spectrum: The (frequency) power of the pooled noise, in the cosine basis.
        freedom: The effective number of series.
        least: That probability, where there is no excess.
    """
    noises = all_noises(len(spectrum))
    n_dates = len(spectrum)
    ratios = spectrum[1:] / noises.spectra(np.pi * np.arange(1, n_dates) / n_dates)
    divergence = (n_dates - 1) / 2 * (np.log(ratios.mean(axis=1)) - np.log(ratios).mean(axis=1))
    is_white = noises.innovation == 0
    logs = np.log(np.where(is_white, 1, _ODDS / len(is_white)))
    usual = softmax(logs - divergence * min(freedom, _MOST_TOLD))
    ratio, count = lowest_ratio(spectrum)
    excess = max(ratio - 1 - _ERRORS * math.sqrt(2 / freedom / count), 0)
    chance = min(least + SLOW_SERIES * excess, SLOW_SHARE)
    is_faint = noises.innovation < FAINT_RATIO * noises.white
    odds = min(FAINT_ODDS ** (1 - chance / SLOW_SHARE) + excess, 1)
    others = np.where(is_faint, odds, 1) / (len(is_white) - 1)
    return np.asarray((1 - chance) * usual + np.where(is_white, 1e-3, chance * others))
