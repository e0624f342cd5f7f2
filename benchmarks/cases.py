"""Unlike series, drift and crowded changes. Each case maps a generator to (time, series)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .noises import ar1, ar2, gaussian


def among_white(rng, p, extra):
    """White noise in p series, a random few of which also have the columns of `extra`."""
    panel = rng.standard_normal((len(extra), p), np.float32)
    panel[:, rng.permutation(p)[: extra.shape[1]]] += extra
    return panel


def in_some(signal, count, p):
    return lambda rng: among_white(rng, p, np.outer(signal, np.ones(count)))


def staircase(rng, panel, positions, count, size):
    for position in positions:
        panel[position:, rng.permutation(panel.shape[1])[:count]] += size
    return panel


def slow(rng, n, p, phi=0.9):
    return ar1(gaussian(rng, n, p), phi)


def haze(rng, n=200, p=400, dates=slice(96, 105), size=0.5):
    panel = gaussian(rng, n, p)
    panel[dates] += size * rng.standard_normal((len(panel[dates]), 1))
    return panel


def faint_walks(rng, n, p, step):
    return step * gaussian(rng, n, p).cumsum(0) + gaussian(rng, n, p)


STEP = np.arange(200)
RAMP = STEP / 200
REGROWTH = np.where(STEP < 80, 0, -6 * np.exp(-(STEP - 80) / 50))

QUIET = {
    "0.1% of series slow": lambda rng: among_white(rng, 20_000, slow(rng, 200, 20)),
    "2% of series slow": lambda rng: among_white(rng, 20_000, slow(rng, 200, 400)),
    "one slow series of 8": lambda rng: np.hstack(
        [slow(rng, 1000, 1, 0.95), gaussian(rng, 1000, 7)]
    ),
    "0.1% random walks": lambda rng: among_white(rng, 20_000, gaussian(rng, 200, 20).cumsum(0)),
    "0.1% drifting": in_some(3 * RAMP, 20, 20_000),
    "a slope of its own in each": lambda rng: among_white(
        rng, 2000, np.outer(RAMP, rng.normal(0, 2, 2000))
    ),
    "one drift in all": in_some(2 * RAMP, 2000, 2000),
    "a hazy stretch": haze,
    "a long, faint haze": lambda rng: haze(rng, 150, 3000, slice(30, 60), 0.2),
    "a slow wave in 5%": in_some(2 * np.sin(RAMP * 9), 100, 2000),
    "a curve of its own in each": lambda rng: among_white(
        rng, 500, np.outer(RAMP**2, rng.normal(0, 5, 500))
    ),
    "one random walk in all": lambda rng: (
        gaussian(rng, 200, 1000) + 0.1 * gaussian(rng, 200, 1).cumsum(0)
    ),
    "all faint walks": lambda rng: faint_walks(rng, 200, 1000, 0.05),
    "all random walks": lambda rng: gaussian(rng, 150, 300).cumsum(0),
    "1% twice as noisy halfway": lambda rng: among_white(
        rng, 3000, 2 * gaussian(rng, 200, 30) * (STEP[:, None] > 90)
    ),
    "12 steps, unequal scales": lambda rng: gaussian(rng, 12, 10_000) * rng.lognormal(0, 1, 10_000),
    "one series: a trend": lambda rng: gaussian(rng, 200, 1) + 10 * RAMP[:, None],
    "one series: growth": lambda rng: np.exp(3 * RAMP + 0.03 * gaussian(rng, 200, 1).cumsum()),
    "one series: settling": lambda rng: rng.normal(10 * np.log1p(STEP)),
    "one series: cycles": lambda rng: 5 * np.sin(STEP / 6) + ar2(rng, 200, 1)[:, 0],
    "one series: growing noise": lambda rng: (
        (1 + 5 * RAMP) * (8 + np.sin(STEP / 2) + gaussian(rng, 200, 1)[:, 0] / 2)
    ),
    "one series: a random walk": lambda rng: gaussian(rng, 300, 1).cumsum(),
}


class Changing(NamedTuple):
    make: Callable
    truth: Sequence[int]
    within: int
    least_f1: float
    options: dict = {}  # noqa: RUF012


def _yearly(positions):
    def make(rng):
        return staircase(rng, gaussian(rng, 30, 10_000), positions, 100, 6)

    return Changing(make, positions, 0, 0.95, {"min_size": 1})


def _blocks(length, size, least, count=50, p=500):
    make = in_some(size * (STEP // length % 2), count, p)
    return Changing(make, range(length, 200, length), 1, least)


CHANGING = {
    "blocks of 10, size 5": _blocks(10, 5, 0.97),
    "blocks of 8, size 3": _blocks(8, 3, 0.9),
    "blocks of 20, size 0.5, in all": _blocks(20, 0.5, 0.9, 500),
    "a change each year": _yearly(range(2, 29)),
    "a change each third year": _yearly(range(3, 28, 3)),
    "a drop, then regrowth": Changing(in_some(REGROWTH, 300, 3000), [80], 1, 0.85),
    "the same, trend=1": Changing(in_some(REGROWTH, 300, 3000), [80], 1, 0.85, {"trend": 1}),
    "a step among slow series": Changing(
        lambda rng: staircase(rng, among_white(rng, 5000, slow(rng, 200, 100)), [120], 3, 4),
        [120],
        2,
        0.9,
    ),
    "a step on a common drift": Changing(
        lambda rng: staircase(rng, gaussian(rng, 200, 1000) + 3 * RAMP[:, None], [70], 30, 2),
        [70],
        2,
        0.9,
    ),
    "a pulse in 2 of 20,000": Changing(
        in_some(3 * (abs(STEP - 99.5) < 30), 2, 20_000), [70, 130], 2, 0.9
    ),
    "noisier after the step": Changing(
        lambda rng: np.where(STEP < 140, rng.normal(0, 1, 200), rng.normal(50, 10, 200)),
        [140],
        1,
        0.85,
    ),
    "one series: a step on a trend": Changing(
        lambda rng: rng.normal(20 * RAMP + 6 * (STEP >= 60)), [60], 1, 0.85
    ),
    "one series: four steps": Changing(
        lambda rng: rng.normal(np.repeat([0, 3, 1, 4, 0], 40)), range(40, 200, 40), 3, 0.85
    ),
}


def run_of(cycles, on=9, off=6, lead=5):
    return np.append(np.zeros(lead), np.tile(np.repeat([1.0, 0.0], [on, off]), cycles))


# When a task is on.
TASKS = {
    "a steady beat": run_of(12),
    "between two rests": np.append(run_of(9, lead=65), np.zeros(80)),
    "after a long rest": run_of(8, 10, 10, lead=155),
    "at two paces": np.append(run_of(10, 7, 7), run_of(7, 13, 10, lead=10)),
    "four runs, end to end": np.concatenate([run_of(8, lead=lead) for lead in (5, 8, 7, 4)]),
}


def response_to(rng, task):
    """Blurred over three steps, in a fifth of the series, which share slow noise as well."""
    response = 2 * np.convolve(task, [0.3, 0.5, 0.2])[: len(task)]
    shared = response + 0.7 * slow(rng, len(task), 1, 0.7)[:, 0]
    return among_white(rng, 200, np.outer(shared, np.ones(40)))


def smooth_events(rng):
    """Fifty events in ten networks, blurred as blood flow is. Return the panel and the edges."""
    lengths = rng.integers(10, 30, 50)
    signal = gaussian_filter1d(rng.normal(size=(50, 10)).repeat(lengths, axis=0), 2, axis=0)
    noise = gaussian_filter1d(rng.normal(size=signal.shape), 2, axis=0)
    return (signal + 0.7 * noise / noise.std()) @ rng.normal(size=(10, 100)), lengths.cumsum()[:-1]


def rise(start, duration):
    return np.clip((STEP - start + 1) / duration, 0, 1)


def _in_red_noise(rng):
    return ar1(gaussian(rng, 200, 300), 0.5) + np.outer(4 * rise(60, 30), np.arange(300) < 60)


# The panel, and each change's position and duration.
GRADUAL = {
    "a ramp of 3 over 20 steps": (in_some(3 * rise(90, 20), 50, 500), [(90, 20)]),
    "a ramp of 10 over 50 steps": (in_some(10 * rise(70, 50), 100, 1000), [(70, 50)]),
    "a faint ramp in all": (in_some(0.5 * rise(90, 24), 500, 500), [(90, 24)]),
    "a ramp in one series": (in_some(8 * rise(90, 15), 1, 1), [(90, 15)]),
    "a ramp in 3 of 2,000": (in_some(8 * rise(120, 12), 3, 2000), [(120, 12)]),
    "half a cosine": (in_some(-2 * np.cos(np.pi * rise(80, 32)), 50, 500), [(84, 24)]),
    "a fall, and a slower return": (
        in_some(5 * (rise(110, 30) - rise(50, 8)), 40, 400),
        [(50, 8), (110, 30)],
    ),
    "a ramp in red noise": (_in_red_noise, [(60, 30)]),
    "a jump stays a jump": (in_some(rise(90, 1), 50, 500), [(90, 1)]),
}


def has_ramps(result, truth):
    """One change for each true one, with its ends within 2 steps or a quarter of its duration."""
    if result.sizes["change"] != len(truth):
        return False
    starts, lengths = np.transpose(truth)
    late = result.position.values - starts
    off = np.maximum(abs(late), abs(late + result.duration.values - lengths))
    return bool((off <= np.maximum(2, lengths / 4)).all())


def matches(found, truth, within):
    """How many can be paired one to one. Both are sorted."""
    found, paired = list(found), 0
    for position in truth:
        while found and found[0] < position - within:
            found.pop(0)
        if found and found[0] <= position + within:
            paired += found.pop(0) is not None
    return paired


def f1(found, truth, within):
    return (
        2 * matches(found, truth, within) / (len(found) + len(truth))
        if len(found) + len(truth)
        else 1.0
    )
