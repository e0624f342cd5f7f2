"""Series made ready for fitting: scaled, with their bands whitened and outliers weighed down."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from .._jit import kernel
from .._tuning import CLIP, MOST_BORROWED, TRIM
from ..kernels.memory import empty, temporaries
from .centring import Centred
from .panel import PanelModel, Timeline
from .regression import normal_equations, residuals_of
from .roughness import Roughness, roughness

_KNOWN = 1e6  # the weight of a scale that was given, in values
PRECISION = 1e-5  # of a series' range. What a perfect fit leaves is rounding, and not noise


class Cleaned(NamedTuple):
    """The last axis of each array is the series. What lies in a gap means nothing."""

    values: np.ndarray  # (band, step, series): in noise scales, less a usual series' design
    weights: np.ndarray  # (step, series): 1 for an ordinary value on a calm date, 0 in a gap
    whitening: np.ndarray  # (component, band, series): to independent noises of variance 1
    variance_prior: np.ndarray  # (2, series): its weight in values, and its value
    offset: np.ndarray  # (band, series), in the data's units
    scale: np.ndarray  # (band, series), in the data's units

    def take(self, series: np.ndarray) -> "Cleaned":
        return Cleaned(*(np.take(part, series, axis=-1) for part in self))

    def during(self, steps: slice) -> "Cleaned":
        values = np.ascontiguousarray(self.values[:, steps])
        return self._replace(values=values, weights=self.weights[steps])


def square_as_rare_as(deviate: float, freedom: int) -> float:
    """Return the χ² of so many degrees of freedom whose tail is that of a normal `deviate`."""
    return float(chdtri(freedom, chdtrc(1, deviate**2)))


def first_residuals(series: Centred, timeline: Timeline, ridge: np.ndarray) -> np.ndarray:
    """Return the (band, step, series) residuals of the design, whose prior precision is `ridge`."""
    seen = series.seen[:, :1] if series.seen.all() else series.seen
    weights = empty(seen.shape, np.float32)
    np.multiply(seen, (1 / timeline.variance[:, None]).astype(np.float32), out=weights)
    equations = normal_equations(timeline.design, series.values, weights)
    return residuals_of(timeline.design, series.values, equations.solve(ridge))


def roughness_about_design(series: Centred, timeline: Timeline) -> Roughness:
    """Measure each series' roughness after a first fit, in its `unit`."""
    residuals = first_residuals(series, timeline, timeline.free_ridge)
    rough = roughness(residuals, series.values, series.seen, timeline.variance)
    return rough._replace(scale=np.maximum(rough.scale, PRECISION))


def cleaned(series: Centred, model: PanelModel, given: np.ndarray | None = None) -> Cleaned:
    """Scale and weigh each series. `given` holds known noise scales, in the data's units.

    A series' own variance is averaged with the panel's, and its bands' covariance likewise. A
    value's weight falls with the square of its distance from the running median, beyond `CLIP`.
    """
    values, weights = empty(series.values.shape, np.float32), empty(series.seen.shape, np.float32)
    with temporaries():
        scale, whitening, variance_prior = _scaled_and_weighed(series, model, given, weights)
    np.divide(series.values, scale[:, None].astype(np.float32), out=values)
    values -= (model.timeline.design @ model.centre).T[..., None].astype(np.float32)
    unit = np.where(series.unit > 0, series.unit, 1)
    return Cleaned(values, weights, whitening, variance_prior, series.offset, scale * unit)


def _scaled_and_weighed(
    series: Centred, model: PanelModel, given: np.ndarray | None, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fill `weights`. Return the scales in the series' units, the whitening and variance prior."""
    timeline = model.timeline
    rough = roughness_about_design(series, timeline)
    count = series.counts
    unit = np.where(series.unit > 0, series.unit, 1)
    borrowed, usual = np.broadcast_to(model.scale_prior[..., None], (2, *unit.shape))
    if given is not None:
        borrowed = np.full_like(unit, _KNOWN)
        usual = given[None]
    usual = np.clip(usual / unit, PRECISION, 1 / PRECISION) ** 2
    scale = np.sqrt((count * rough.scale**2 + borrowed * usual) / (count + borrowed))
    whitening = np.repeat(model.mixing[..., None], len(count), axis=-1)
    variance_prior = np.array([borrowed[0], usual[0] / scale[0] ** 2])
    if len(whitening) > 1:
        components = mixed(whitening / scale, rough.differences)
        whitening = _with_own_covariance(whitening, components, count)
        variance_prior = np.array([borrowed.mean(axis=0), np.ones(len(count))])
    departures = mixed(whitening / scale, rough.departures)
    limit = square_as_rare_as(CLIP, len(whitening))
    _weigh(departures, series.seen, timeline.variance, limit, weights)
    return scale, whitening, variance_prior


@kernel
def _weigh(
    departures: np.ndarray, seen: np.ndarray, variance: np.ndarray, limit: float, out: np.ndarray
) -> None:
    for t in range(len(out)):
        out[t] = 0
        for component in range(len(departures)):
            for j in range(out.shape[1]):
                out[t, j] += departures[component, t, j] * departures[component, t, j]
        least, share = np.float32(limit), np.float32(limit / variance[t])
        for j in range(out.shape[1]):
            weight = share / max(out[t, j], least)
            out[t, j] = weight if seen[t, j] else np.float32(0)


def mixed(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply each series' (row, band, series) matrix into its (band, step, series) values."""
    out = empty((len(matrices), *values.shape[1:]), np.float32)
    _mix(np.array(matrices, np.float32, order="C"), np.ascontiguousarray(values, np.float32), out)
    return out


@kernel
def _mix(matrices: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for t in range(values.shape[1]):
        for row in range(len(out)):
            target = out[row, t]
            for band in range(len(values)):
                factors = matrices[row, band]
                source = values[band, t]
                for j in range(len(target)):
                    target[j] = (target[j] if band else np.float32(0)) + factors[j] * source[j]


def covariances(components: np.ndarray) -> np.ndarray:
    """Return the (series, row, row) sums of products of nearly white (row, step, series) values.

    Outliers are shortened first.
    """
    n_rows, _, n_series = components.shape
    limit = np.float32(square_as_rare_as(TRIM, n_rows))
    lower = np.zeros((n_rows, n_rows, n_series), np.float32)
    _add_products(np.ascontiguousarray(components, np.float32), limit, lower)
    sums = lower.transpose(2, 0, 1).astype(float)
    return np.asarray(sums + np.tril(sums, -1).swapaxes(1, 2))


@kernel
def _add_products(components: np.ndarray, limit: np.float32, lower: np.ndarray) -> None:
    n_rows, n_steps, n_series = components.shape
    shares = np.empty(n_series, np.float32)
    for t in range(n_steps):
        shares[:] = 0
        for a in range(n_rows):
            for j in range(n_series):
                shares[j] += components[a, t, j] * components[a, t, j]
        for j in range(n_series):
            shares[j] = limit / max(shares[j], limit)
        for a in range(n_rows):
            for b in range(a + 1):
                for j in range(n_series):
                    lower[a, b, j] += shares[j] * components[a, t, j] * components[b, t, j]


def _with_own_covariance(
    whitening: np.ndarray, components: np.ndarray, count: np.ndarray
) -> np.ndarray:
    borrowed = MOST_BORROWED * len(whitening) * (len(whitening) + 1) / 2  # so many for each entry
    own = covariances(components) + borrowed * np.eye(len(whitening))
    factors = np.linalg.cholesky(own / (count - 1 + borrowed)[:, None, None])
    return np.linalg.solve(factors, whitening.transpose(2, 0, 1)).transpose(1, 2, 0).copy()
