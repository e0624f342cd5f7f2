"""Change-free noises of unit variance, and the signals laid over them."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter


def gaussian(rng, n, p):
    return rng.standard_normal((n, p))


def field(rng, n, p):
    """Smoothed by a Gaussian of 2 pixels, on the squarest grid that holds p."""
    rows = max(k for k in range(1, int(p**0.5) + 1) if p % k == 0)
    white = rng.standard_normal((n, rows + 16, p // rows + 16))
    smooth = gaussian_filter(white, (0, 2, 2))[:, 8:-8, 8:-8]
    return smooth.reshape(n, p) * 4 * np.sqrt(np.pi)


def factors(rng, n, p):
    loadings = 0.5 * rng.standard_normal((3, p))
    mixed = rng.standard_normal((n, 3)) @ loadings + gaussian(rng, n, p)
    return mixed / np.sqrt(1 + (loadings**2).sum(axis=0))


def ar1(innovations, phi):
    for t in range(1, len(innovations)):
        innovations[t] = phi * innovations[t - 1] + np.sqrt(1 - phi**2) * innovations[t]
    return innovations


def ar2(rng, n, p):
    """Smoother than AR(1), with a faint cycle."""
    values = lfilter([1], [1, -1.0, 0.3], gaussian(rng, n + 50, p), axis=0)[50:]
    return values / np.sqrt(1.3 / (0.7 * (1.3**2 - 1)))


def moving_sum(rng, n, p):
    white = gaussian(rng, n + 2, p)
    return (white[2:] + white[1:-1] + white[:-2]) / np.sqrt(3)


def gaps(rng, n, p):
    values = gaussian(rng, n, p)
    values[rng.random((n, p)) < 0.3] = np.nan
    values[rng.choice(n, n // 10, replace=False)] = np.nan
    return values


NOISES = {
    "Gaussian": gaussian,
    "uniform": lambda rng, n, p: rng.uniform(-(3**0.5), 3**0.5, (n, p)),
    "t5": lambda rng, n, p: rng.standard_t(5, (n, p)) * 0.6**0.5,
    "Poisson(3)": lambda rng, n, p: rng.poisson(3, (n, p)) / 3**0.5,
    "field": field,
    "factors": factors,
    "AR(1) 0.5": lambda rng, n, p: ar1(gaussian(rng, n, p), 0.5),
    "AR(1) 0-0.6": lambda rng, n, p: ar1(gaussian(rng, n, p), rng.uniform(0, 0.6, p)),
    "AR(1) 0.7 + white": lambda rng, n, p: (
        (ar1(gaussian(rng, n, p), 0.7) + gaussian(rng, n, p)) / 2**0.5
    ),
    "AR(2)": ar2,
    "moving sum": moving_sum,
    "field, AR(1)": lambda rng, n, p: ar1(field(rng, n, p), 0.5),
    "factors, AR(1)": lambda rng, n, p: ar1(factors(rng, n, p), 0.5),
    "gaps": gaps,
}


def spikes(rng, n, p):
    return gaussian(rng, n, p) + 20 * (rng.random((n, p)) < 0.01)


def noisy_dates(rng, n, p):
    return gaussian(rng, n, p) * np.where(rng.random((n, 1)) < 0.08, 4, 1)


def hazy_dates(rng, n, p):
    return gaussian(rng, n, p) - 5 * (rng.random((n, 1)) < 0.05)


def clouds(rng, n, p):
    """Each date hides a run of neighbouring series, from none to all."""
    place = (np.arange(p) / p + rng.random((n, 1))) % 1
    return np.where(place < rng.beta(0.5, 0.7, (n, 1)), np.nan, ar1(gaussian(rng, n, p), 0.3))


def slow_factor(rng, n, p):
    return gaussian(rng, n, p) + ar1(gaussian(rng, n, 1), 0.7) * rng.normal(0, 0.5, p)


def slow_factors(rng, n, p):
    return ar1(gaussian(rng, n, 3), 0.5) @ rng.normal(0, 0.5, (3, p)) + gaussian(rng, n, p)


HARDER_NOISES = {
    "slow factors": slow_factors,
    "t3": lambda rng, n, p: rng.standard_t(3, (n, p)),
    "1% spikes": spikes,
    "noisy dates": noisy_dates,
    "hazy dates": hazy_dates,
    "clouds": clouds,
    "Poisson(0.1)": lambda rng, n, p: rng.poisson(0.1, (n, p)),
    "exponential": lambda rng, n, p: rng.exponential(1, (n, p)),
    "AR(1) -0.5": lambda rng, n, p: ar1(gaussian(rng, n, p), -0.5),
    "AR(1) 0.9": lambda rng, n, p: ar1(gaussian(rng, n, p), 0.9),
    "AR(1) 0-0.9": lambda rng, n, p: ar1(gaussian(rng, n, p), rng.uniform(0, 0.9, p)),
    "a tenth AR(1) 0.8": lambda rng, n, p: ar1(gaussian(rng, n, p), 0.8 * (rng.random(p) < 0.1)),
    "AR(1) 0.9 + white": lambda rng, n, p: ar1(gaussian(rng, n, p), 0.9) + gaussian(rng, n, p),
    "slow factor": slow_factor,
    "rain, 85% zeros": lambda rng, n, p: rng.exponential(1, (n, p)) * (rng.random((n, p)) < 0.15),
    "rain, 95% zeros": lambda rng, n, p: rng.exponential(1, (n, p)) * (rng.random((n, p)) < 0.05),
    "lognormal": lambda rng, n, p: rng.lognormal(0, 1.5, (n, p)),
}

THREE_CHANGES = (61, 117, 183)
FREQUENT_CHANGES = tuple(range(12, 600, 12))


def with_three_changes(rng, noise, p=2500):
    """A dense, a very sparse and a moderate change."""
    values = noise(rng, 240, p)
    for position, series, size in zip(THREE_CHANGES, (p // 2, 3, 50), (1, 4, -2), strict=True):
        values[position:, rng.choice(p, series, replace=False)] += size
    return values


def with_frequent_changes(rng):
    values = gaussian(rng, 600, 200)
    for i, position in enumerate(FREQUENT_CHANGES):
        series = (2, 140)[i % 2]
        values[position:, rng.choice(200, series, replace=False)] += (
            rng.choice([-7, 7]) / series**0.5
        )
    return values


def adjusted_rand_index(found, truth, n):
    def pairs(positions):
        sizes = np.diff([0, *positions, n]).astype(float)
        return np.sum(sizes * (sizes - 1) / 2)

    both, a, b = pairs(np.union1d(found, truth)), pairs(found), pairs(truth)
    chance = a * b / pairs([])
    return (both - chance) / ((a + b) / 2 - chance)
