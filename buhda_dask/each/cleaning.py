"""Series made ready for the search: scaled, with bands whitened and outliers weighed down."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from .._jit import helper, kernel
from .._tuning import CLIP, MOST_BORROWED, TRIM
from ..kernels.lanes import LANES, double, get, load, put, single, sqrt, store, where
from ..kernels.scales import trimmed_variance
from ..kernels.tiles import greater, lesser
from .changes import no_changes
from .panel import PanelModel
from .regression import fitted

_KNOWN = 1e6  # the weight of a scale that was given, in values


class Cleaned(NamedTuple):
    """The last axis is the series. Gaps hold 0."""

    white: np.ndarray  # (component, time): with a noise of 1 from one calm date to the next
    weights: np.ndarray  # (time)
    prior: np.ndarray  # (2): the weight of the variance's prior in values, and its value

    def take(self, series: np.ndarray) -> "Cleaned":
        return Cleaned(*(np.take(part, series, axis=-1) for part in self))


class Roughness(NamedTuple):
    """Of the residuals before any change. Each is over its dates' noise, and 0 in gaps."""

    scale: np.ndarray  # (band, series)
    steps: np.ndarray  # (band, time, series): from the value before, over √2
    departures: np.ndarray  # from the running median


def square_as_rare_as(deviate: float, freedom: int) -> float:
    return float(chdtri(freedom, chdtrc(1, deviate**2)))


def roughness(values: np.ndarray, seen: np.ndarray, model: PanelModel) -> Roughness:
    """`values` is (band, time, series), with 0 where they are not `seen`."""
    weights = seen / model.date_variance[:, None]
    _, residuals = fitted(values, weights, no_changes(0, seen.shape[1]), model)
    out = Roughness(np.empty(values.shape[::2]), np.empty(values.shape), np.empty(values.shape))
    _measure(residuals, values, model.date_variance, out)
    return out


def cleaned(
    values: np.ndarray, seen: np.ndarray, given: np.ndarray | None, model: PanelModel
) -> tuple[Cleaned, Roughness]:
    """The roughness has the scales of equation (22). Those that are `given` are known."""
    rough, count = roughness(values, seen, model), np.count_nonzero(seen, axis=0)
    borrowed, usual = np.broadcast_to(model.scale_prior[..., None], (2, *rough.scale.shape))
    if given is not None:
        borrowed, usual = np.full_like(borrowed, _KNOWN), given[None] ** 2
    scale = np.sqrt((count * rough.scale**2 + borrowed * usual) / (count + borrowed))
    whitening = model.mixing[..., None] / scale
    prior = np.array([borrowed[0], usual[0] / scale[0] ** 2])
    if len(whitening) > 1:
        whitening = _with_own_covariance(whitening, rough.steps, count)
        prior[0], prior[1] = borrowed.mean(axis=0), 1
    distances = np.square(mixed(whitening, rough.departures)).sum(axis=0)
    limit = square_as_rare_as(CLIP, len(whitening))
    weights = seen * (limit / model.date_variance[:, None]) / np.maximum(distances, limit)
    return Cleaned(mixed(whitening, values), weights, prior), rough._replace(scale=scale)


def mixed(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(row, band, series) times (band, time, series)."""
    out = np.empty((len(matrices), *values.shape[1:]))
    _mix(np.ascontiguousarray(matrices), np.ascontiguousarray(values), out)
    return out


@kernel
def _mix(matrices: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    n_bands, n, n_series = values.shape
    for t in range(n):
        for row in range(len(out)):
            for j in range(0, n_series, LANES):
                whole, room = double(0), n_series - j
                for band in range(n_bands):
                    whole += load(matrices, (row, band, j), room) * load(values, (band, t, j), room)
                store(out, (row, t, j), room, whole)


def covariances(steps: np.ndarray) -> np.ndarray:
    """(series, row, row): sums of products of nearly white `steps`, with outliers shortened."""
    out = np.zeros((len(steps), len(steps), steps.shape[2]))
    _add_products(np.ascontiguousarray(steps), square_as_rare_as(TRIM, len(steps)), out)
    return out.transpose(2, 0, 1)


@kernel
def _add_products(steps: np.ndarray, limit: float, out: np.ndarray) -> None:
    n_rows, n, n_series = steps.shape
    for t in range(n):
        for j in range(0, n_series, LANES):
            length, room = double(0), n_series - j
            for a in range(n_rows):
                length += load(steps, (a, t, j), room) * load(steps, (a, t, j), room)
            share = limit / greater(length, limit)
            for a in range(n_rows):
                shortened = load(steps, (a, t, j), room) * share
                for b in range(n_rows):
                    product = shortened * load(steps, (b, t, j), room)
                    store(out, (a, b, j), room, load(out, (a, b, j), room) + product)


def _with_own_covariance(whitening: np.ndarray, steps: np.ndarray, count: np.ndarray) -> np.ndarray:
    borrowed = MOST_BORROWED * len(whitening)
    own = covariances(mixed(whitening, steps)) + borrowed * np.eye(len(whitening))
    factors = np.linalg.cholesky(own / (count - 1 + borrowed)[:, None, None])
    return np.linalg.solve(factors, whitening.transpose(2, 0, 1)).transpose(1, 2, 0).copy()


@helper
def _middle(a: Any, b: Any, c: Any) -> Any:
    return greater(lesser(a, b), lesser(greater(a, b), c))


@kernel
def _measure(
    residuals: np.ndarray, values: np.ndarray, variance: np.ndarray, out: Roughness
) -> None:
    """The running median is of five, and of three at the ends: so two values can be a change."""
    n_bands, n, n_series = residuals.shape
    earlier, squares = np.empty((n, 2, LANES)), np.full((n + n % 2, LANES), np.nan, np.float32)
    for band in range(n_bands):
        for j in range(0, n_series, LANES):
            a = b = last = double(np.nan)
            room, noise = n_series - j, double(1)
            usual = size = ties = extent = double(0)
            for t in range(n):
                x, value = load(residuals, (band, t, j), room), load(values, (band, t, j), room)
                seen, step = x == x, (x - a) / sqrt(noise + variance[t])
                store(out.steps, (band, t, j), room, where(step == step, step, 0))
                put(earlier, (t, 0), a)
                put(earlier, (t, 1), b)
                usual += greater(abs(step), 0)
                size = where(step == step, size + 1, size)
                ties, extent = where(seen & (value == last), ties + 1, ties), extent + abs(value)
                a, b, last = where(seen, x, a), where(seen, a, b), where(seen, value, last)
                noise = where(seen, variance[t], noise)
            usual = greater(usual / greater(size - ties, 1), 1e-150)
            c = d = double(np.nan)
            for t in range(n - 1, -1, -1):
                x, a, b = (
                    load(residuals, (band, t, j), room),
                    get(earlier, (t, 0)),
                    get(earlier, (t, 1)),
                )
                step = single(load(out.steps, (band, t, j), room) / usual)
                put(squares, t, where((x == x) & (a == a), step * step, np.nan))
                low, high = (
                    greater(lesser(a, b), lesser(c, d)),
                    lesser(greater(a, b), greater(c, d)),
                )
                has_five = (b == b) & (d == d)
                low = where(has_five, low, where(a == a, a, d))
                high = where(has_five, high, where(c == c, c, b))
                departure = (x - _middle(x, low, high)) * (1 / np.sqrt(variance[t]))
                store(
                    out.departures, (band, t, j), room, where(departure == departure, departure, 0)
                )
                c, d = where(x == x, x, c), where(x == x, c, d)
            # A perfect fit leaves only rounding, which is not noise.
            scale = usual * sqrt(trimmed_variance(squares, usual, ties))
            store(out.scale, (band, j), room, greater(scale, 1e-5 * extent / n + 1e-150))
