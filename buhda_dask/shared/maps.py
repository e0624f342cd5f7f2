"""A block's share of the result: each series' means, jumps and part in the changes."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .._tuning import MAPS_RIDGE
from ..derived import DERIVED, Derived
from ..kernels.memory import empty
from ..kernels.raw import Maps, Raw
from ..model.centring import Centred, centred
from ..model.regression import NormalEquations, normal_equations, product
from ..model.usable import Status, column_tiles, values_at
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
        own["scale"][status != Status.USED] = np.nan
        for name, levels in segments.derived_levels.items():
            own["changed"] |= _derived_changed(DERIVED[name], values, segments, levels, settings)
        own["changed"] &= status == Status.USED
        at = slice(columns[0], columns[-1] + 1) if np.ptp(columns) < len(columns) else columns
        for name in out.keys() & own.keys():
            if name != "changed":
                own[name][..., is_short] = np.nan
            out[name][..., at] = own[name]
        out["status"][at] = status
    return out


def _derived_changed(
    of: Derived, values: np.ndarray, segments: Segments, levels: np.ndarray, settings: Settings
) -> np.ndarray:
    """Mark the (change, series) in which any of a series' features took part."""
    features = of.of_series(Raw(values), Recipe.of_panel(settings, 1).timeline, settings.min_count)
    if of.is_of_pairs:
        return took_part(features, segments.edges, segments.partners, levels)
    plain = segments._replace(levels=levels, derived_levels={})
    changed = maps(Raw(features), plain, replace(settings, of=("mean",)))["changed"]
    return np.asarray(changed.reshape(len(levels), values.shape[1], of.n_features).any(axis=2))


def _spreads(values: np.ndarray, seen: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the (segment, series) standard deviations, or NaN for fewer than two values."""
    counts = np.add.reduceat(seen, edges[:-1], dtype=float)
    means = np.add.reduceat(np.where(seen, values, 0), edges[:-1]) / counts
    squares = np.where(seen, values - means.repeat(np.diff(edges), axis=0), 0) ** 2
    return np.where(
        counts > 1, np.sqrt(np.add.reduceat(squares, edges[:-1]) / (counts - 1)), np.nan
    )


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
    is_counted = np.ones(len(values), bool)
    for start, duration in zip(segments.edges[1:-1], segments.durations, strict=True):
        is_counted[start : start + duration - 1] = (
            False  # a ramp's own steps count for neither side
        )
    seen = np.logical_and(series.seen, is_counted[:, None], out=empty(values.shape, bool))
    out = {"scale": scale}
    if settings.design is not None:
        edges = np.array([0, *segments.fitted, len(values)])
        fitted = _design_fit(values, seen, unit, edges, settings)
        design = product(settings.design.astype(np.float32), fitted.astype(np.float32))
        values -= np.multiply(design, unit, out=empty(values.shape, float))
        out["coefficient"] = fitted * unit
    if settings.has_spreads:
        out["segment_sd"] = _spreads(values, seen, segments.edges)

    middles = np.add.reduceat(settings.clock, segments.edges[:-1]) / np.diff(segments.edges)
    time = settings.clock - middles.repeat(np.diff(segments.edges))
    lines = _Lines(*empty((5, len(middles), values.shape[1]), float))
    moments = np.zeros((2, values.shape[1]))
    _fit_lines(values, seen, time, segments.edges, settings.has_slopes, 1 / scale, lines, moments)
    level, slope = lines.level, lines.slope
    out["jump"] = level[1:] - level[:-1]
    out["segment_mean"] = level + offset
    errors = 1 / lines.counts[1:] + 1 / lines.counts[:-1]
    freedom = np.maximum(lines.counts.sum(axis=0) - len(middles) * (1 + settings.has_slopes), 1)
    # The noise is taken for AR(1) as far as chance does not explain it, and never for less
    # than the series' scale.
    chance = 1 / np.sqrt(freedom + 3)
    memory = moments[1] / moments[0] + len(middles) / freedom
    memory = np.clip((memory - chance) / (1 - chance), 0, _MOST_MEMORY)
    variance = np.maximum(moments[0] / freedom, 1 if given is not None else 0.5)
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
    design, lengths = settings.design, np.diff(edges)
    assert design is not None
    time = settings.clock - (np.add.reduceat(settings.clock, edges[:-1]) / lengths).repeat(lengths)
    lines = _Lines(*empty((5, len(lengths), values.shape[1]), float))
    moments, left = np.zeros((2, values.shape[1])), empty(values.shape, np.float32)
    _fit_lines(values, seen, time, edges, settings.has_slopes, 1 / unit, lines, moments)
    _residuals(values, seen, time, edges, 1 / unit, lines, left)
    design = design - (np.add.reduceat(design, edges[:-1]) / lengths[:, None]).repeat(
        lengths, axis=0
    )
    weights = empty(values.shape, np.float32)
    weights[:] = seen
    equations = normal_equations(design, left[None], weights)
    pairs, (first, second) = equations.moments, np.triu_indices(design.shape[1])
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
        counts, level, slope = out.counts[k], out.level[k], out.slope[k]
        centre, spread = out.centre[k], out.spread[k]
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
        level, slope = lines.level[k], lines.slope[k]
        for t in range(edges[k], edges[k + 1]):
            for j in range(values.shape[1]):
                residual = (values[t, j] - level[j] - slope[j] * time[t]) * inverse[j]
                out[t, j] = residual if seen[t, j] & (residual == residual) else 0.0
