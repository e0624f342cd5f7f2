"""A block's share of the result: each series' means, jumps and part in the changes."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .._tuning import MAPS_RIDGE
from ..derived import DERIVED
from ..kernels.memory import empty
from ..kernels.raw import Maps, Raw
from ..model.centring import Centred, centred
from ..model.regression import NormalEquations, normal_equations, product
from ..model.usable import Status, as_slice, column_tiles, values_at
from ..stats.findings import Segments, blank_maps
from ..stats.settings import Settings
from ..summary.recipe import Recipe
from ..summary.residuals import residuals_of
from .partners import took_part

_MOST_MEMORY = 0.97  # the lag-one correlation that a series' residuals are taken to have


class _Lines(NamedTuple):
    """Each array is (segment, series). Time counts from the middle of the segment."""

    counts: np.ndarray
    level: np.ndarray  # at that middle
    slope: np.ndarray  # 0 for segments that have none
    centre: np.ndarray  # the mean time of the values
    spread: np.ndarray  # and their sum of squares about it


def maps(raw: Raw, segments: Segments, settings: Settings) -> Maps:
    """Means are of the values as they came, less the design, with only far spikes clipped."""
    out = blank_maps(settings, len(segments.levels), raw.values.shape[1])
    recipe = Recipe.of_panel(settings, 1)
    for columns in column_tiles(raw):
        values = values_at(raw, columns)
        series = centred(values, 1)
        is_short = series.counts < settings.min_count
        status = np.where(series.unit[0] > 0, Status.USED, Status.CONSTANT)
        status[is_short] = Status.TOO_FEW_VALUES
        given = None if raw.scale is None else raw.scale[columns]
        with np.errstate(invalid="ignore", divide="ignore"):  # a segment or a series without values
            own = _of_tile(values, series, given, segments, recipe, settings)
            for name in segments.derived_levels:
                own["changed"] |= _derived_changed(name, series, segments, recipe, settings)
        own["scale"][status != Status.USED] = np.nan
        own["changed"] &= status == Status.USED
        at = as_slice(columns)
        for name in out.keys() & own.keys():
            if name != "changed":
                own[name][..., is_short] = np.nan
            out[name][..., at] = own[name]
        out["status"][at] = status
    return out


def _derived_changed(
    name: str, series: Centred, segments: Segments, recipe: Recipe, settings: Settings
) -> np.ndarray:
    """Mark the (change, series) in which any of a series' features took part."""
    of = DERIVED[name]
    levels = segments.derived_levels[name]
    features = of.of_tile(series, recipe.timeline).reshape(recipe.n_steps, -1)
    if of.is_of_pairs:
        return took_part(features, segments.edges, segments.partners, levels)
    values = empty(features.shape, float)
    values[:] = features
    seen = _counted(np.isfinite(features), segments)
    ones = np.ones(values.shape[1])
    shape = (len(levels), series.seen.shape[1], of.n_features)
    changed = _of_segments(values, seen, ones, 1e-12, segments._replace(levels=levels), settings)
    return np.asarray(changed["changed"].reshape(shape).any(axis=2))


def _counted(seen: np.ndarray, segments: Segments) -> np.ndarray:
    """Return the (step, series) mask without a ramp's own steps, which count for neither side."""
    is_counted = np.ones(len(seen), bool)
    for start, duration in zip(segments.edges[1:-1], segments.durations, strict=True):
        is_counted[start : start + duration - 1] = False
    return np.logical_and(seen, is_counted[:, None], out=empty(seen.shape, bool))


@kernel
def _set_spreads(values: np.ndarray, seen: np.ndarray, edges: np.ndarray, out: np.ndarray) -> None:
    """Write the (segment, series) standard deviations, or NaN for fewer than two values."""
    counts, means = np.empty(values.shape[1]), np.empty(values.shape[1])
    for k in range(len(out)):
        squares = out[k]
        for j in range(len(means)):
            counts[j] = means[j] = squares[j] = 0.0
        for t in range(edges[k], edges[k + 1]):
            for j in range(len(means)):
                counts[j] += 1.0 if seen[t, j] else 0.0
                means[j] += values[t, j] if seen[t, j] else 0.0
        for j in range(len(means)):
            means[j] /= counts[j]
        for t in range(edges[k], edges[k + 1]):
            for j in range(len(means)):
                squares[j] += (values[t, j] - means[j]) ** 2 if seen[t, j] else 0.0
        for j in range(len(means)):
            squares[j] = np.sqrt(squares[j] / (counts[j] - 1)) if counts[j] > 1 else np.nan


def _of_tile(
    raw: np.ndarray,
    series: Centred,
    given: np.ndarray | None,
    segments: Segments,
    recipe: Recipe,
    settings: Settings,
) -> Maps:
    series = series._replace(unit=np.where(series.unit > 0, series.unit, 1))
    rough = residuals_of(series, recipe.timeline, settings.has_slopes, recipe.limit, given)
    unit = series.unit[0]
    scale = rough.scale * unit if given is None else given.astype(float)
    values, offset = _exact(raw, series)
    if recipe.clips and not settings.has_spreads:  # in a loud segment, far values are no spikes
        _clip_spikes(values, series, rough.departures, rough.scale, segments.far)
    seen = _counted(series.seen, segments)
    out = {"scale": scale}
    if settings.design is not None:
        edges = np.array([0, *segments.fitted, len(values)])
        fitted = _design_fit(values, seen, unit, edges, settings)
        design = product(settings.design.astype(np.float32), fitted.astype(np.float32))
        values -= np.multiply(design, unit, out=empty(values.shape, float))
        out["coefficient"] = fitted * unit
    if settings.has_spreads:
        out["segment_sd"] = np.empty((len(segments.edges) - 1, values.shape[1]))
        _set_spreads(values, seen, segments.edges, out["segment_sd"])
    out |= _of_segments(values, seen, scale, 0.5 if given is None else 1, segments, settings)
    return out | {"segment_mean": out["segment_mean"] + offset}


def _of_segments(
    values: np.ndarray,
    seen: np.ndarray,
    scale: np.ndarray,
    least_variance: float,
    segments: Segments,
    settings: Settings,
) -> Maps:
    """Return the segments' levels and slopes, the jumps, and whether each jump is beyond chance.

    `values` and `seen` are (step, series). `least_variance` is in each series' `scale`, squared.
    """
    middles = np.add.reduceat(settings.clock, segments.edges[:-1]) / np.diff(segments.edges)
    time = settings.clock - middles.repeat(np.diff(segments.edges))
    lines = _Lines(*empty((5, len(middles), values.shape[1]), float))
    moments = np.zeros((2, values.shape[1]))
    _fit_lines(values, seen, time, segments.edges, settings.has_slopes, 1 / scale, lines, moments)
    level = lines.level
    slope = lines.slope
    out = {"jump": level[1:] - level[:-1], "segment_mean": level}
    errors = 1 / lines.counts[1:] + 1 / lines.counts[:-1]
    freedom = np.maximum(lines.counts.sum(axis=0) - len(middles) * (1 + settings.has_slopes), 1)
    # The noise is taken for AR(1) as far as chance does not explain it.
    chance = 1 / np.sqrt(freedom + 3)
    memory = moments[1] / moments[0] + len(middles) / freedom
    memory = np.clip((memory - chance) / (1 - chance), 0, _MOST_MEMORY)
    variance = np.maximum(moments[0] / freedom, least_variance)
    variance *= np.nan_to_num((1 + memory) / (1 - memory), nan=1.0)
    bends = 0.0
    if settings.has_slopes:
        at = settings.clock[segments.edges[1:-1], None]
        later, earlier = at - middles[1:, None], at - middles[:-1, None]
        out["jump"] += slope[1:] * later - slope[:-1] * earlier
        out["segment_slope"] = slope.copy()
        errors += (later - lines.centre[1:]) ** 2 / lines.spread[1:]
        errors += (earlier - lines.centre[:-1]) ** 2 / lines.spread[:-1]
        bends = (np.diff(slope, axis=0) / scale) ** 2 / (
            1 / lines.spread[1:] + 1 / lines.spread[:-1]
        )
    squares = np.fmax((out["jump"] / scale) ** 2 / errors, bends)
    student = freedom * np.expm1(segments.levels[:, None] / np.maximum(freedom - 0.5, 0.5))
    return out | {"changed": squares > student * variance}


def _exact(raw: np.ndarray, series: Centred) -> tuple[np.ndarray, np.ndarray]:
    """Return the values in double floats, less an offset, and that offset. Gaps mean nothing."""
    values = empty(raw.shape, float)
    if raw.dtype.kind in "iu" and raw.itemsize == 8:  # too wide for a float
        values[:] = (raw - raw[:1]).view(np.int64)
        return values, raw[0].astype(float)
    np.subtract(raw, series.offset[0], out=values)
    return values, series.offset[0]


def _clip_spikes(
    values: np.ndarray, series: Centred, departures: np.ndarray, scale: np.ndarray, far: float
) -> None:
    """`departures` are in noise scales, and those in the series' unit."""
    is_far = np.greater(
        np.abs(departures, out=empty(values.shape, "f4")), far, out=empty(values.shape, bool)
    )
    steps, own = np.divmod(np.flatnonzero(is_far), values.shape[1])
    excess = departures[steps, own] - np.sign(departures[steps, own]) * far
    values[steps, own] = (series.values[0, steps, own] - excess * scale[own]) * series.unit[0, own]


def _design_fit(
    values: np.ndarray, seen: np.ndarray, unit: np.ndarray, edges: np.ndarray, settings: Settings
) -> np.ndarray:
    """Return the design's (column, series) coefficients in units, beside each segment's own line.

    By Frisch, Waugh and Lovell, the lines are fitted first, and their part is then taken from the
    design's normal equations.
    """
    design = settings.design
    lengths = np.diff(edges)
    assert design is not None
    time = settings.clock - (np.add.reduceat(settings.clock, edges[:-1]) / lengths).repeat(lengths)
    lines = _Lines(*empty((5, len(lengths), values.shape[1]), float))
    moments = np.zeros((2, values.shape[1]))
    left = empty(values.shape, np.float32)
    _fit_lines(values, seen, time, edges, settings.has_slopes, 1 / unit, lines, moments)
    _residuals(values, seen, time, edges, 1 / unit, lines, left)
    design = design - (np.add.reduceat(design, edges[:-1]) / lengths[:, None]).repeat(
        lengths, axis=0
    )
    weights = empty(values.shape, np.float32)
    weights[:] = seen
    equations = normal_equations(design, left[None], weights)
    pairs = equations.moments
    (first, second) = np.triu_indices(design.shape[1])
    for k, (start, stop) in enumerate(pairwise(edges)):
        columns = design[start:stop].T.astype(np.float32)
        sums = product(columns, weights[start:stop])
        pairs -= sums[first] * sums[second] / np.maximum(lines.counts[k], 1)
        if settings.has_slopes:
            sums = (
                product(columns * time[start:stop].astype("f4"), weights[start:stop])
                - sums * lines.centre[k]
            )
            pairs -= np.nan_to_num(sums[first] * sums[second] / lines.spread[k], posinf=0, neginf=0)
    ridge = np.full(design.shape[1], MAPS_RIDGE)
    return np.asarray(NormalEquations(pairs, equations.products).solve(ridge)[0])


@kernel
def _fit_lines(
    values: np.ndarray,
    seen: np.ndarray,
    time: np.ndarray,
    edges: np.ndarray,
    has_slopes: bool,
    inverse: np.ndarray,
    out: _Lines,
    moments: np.ndarray,
) -> None:
    """Fill `out`. Add the residuals' squares, and their products with the last, to `moments`.

    For those, each series is multiplied by its `inverse` unit.
    """
    n_series = values.shape[1]
    last = np.empty(n_series)
    for k in range(len(edges) - 1):
        counts = out.counts[k]
        level = out.level[k]
        slope = out.slope[k]
        centre = out.centre[k]
        spread = out.spread[k]
        for j in range(n_series):
            counts[j] = level[j] = slope[j] = centre[j] = spread[j] = last[j] = 0.0
        for t in range(edges[k], edges[k + 1]):
            for j in range(n_series):
                counts[j] += 1.0 if seen[t, j] else 0.0
                level[j] += values[t, j] if seen[t, j] else 0.0
            for j in range(n_series * has_slopes):
                if seen[t, j]:
                    centre[j] += time[t]
                    spread[j] += time[t] * time[t]
                    slope[j] += time[t] * values[t, j]
        for j in range(n_series):
            level[j] /= counts[j]
        for j in range(n_series * has_slopes):
            centre[j] /= counts[j]
            spread[j] -= counts[j] * centre[j] ** 2
            slope[j] = (
                (slope[j] - counts[j] * centre[j] * level[j]) / spread[j]
                if counts[j] > 1
                else np.nan
            )
            level[j] -= slope[j] * centre[j]
        for t in range(edges[k], edges[k + 1]):
            for j in range(n_series):
                residual = (values[t, j] - level[j] - slope[j] * time[t]) * inverse[j]
                residual = residual if seen[t, j] & (residual == residual) else 0.0
                moments[0, j] += residual * residual
                moments[1, j] += residual * last[j]
                last[j] = residual if seen[t, j] else last[j]


@kernel
def _residuals(
    values: np.ndarray,
    seen: np.ndarray,
    time: np.ndarray,
    edges: np.ndarray,
    inverse: np.ndarray,
    lines: _Lines,
    out: np.ndarray,
) -> None:
    for k in range(len(edges) - 1):
        level = lines.level[k]
        slope = lines.slope[k]
        for t in range(edges[k], edges[k + 1]):
            for j in range(values.shape[1]):
                residual = (values[t, j] - level[j] - slope[j] * time[t]) * inverse[j]
                out[t, j] = residual if seen[t, j] & (residual == residual) else 0.0
