"""Each series of a block: propose changes greedily, move them, and keep the significant ones."""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri_exp

from ..._jit import kernel, routine
from ..._tuning import DESIGN_PRIOR
from .. import tiles
from ..cleaning import Recipe, Status, status_of
from ..lanes import LANES
from ..maps import Maps
from ..raw import Raw
from .evidence import MODELS, Whitened, weigh, whiten
from .least_squares import (
    LINE,
    Fit,
    Observed,
    add_change,
    add_column,
    best_change,
    last_jump_square,
    prepare_scan,
    refit,
    solve,
)
from .spikes import clip_spikes, step_scale

_USED = Status.USED.value
_KNOWN = 1e6  # the weight of a scale that was given, in values


class PanelModel(NamedTuple):
    """What the panel has taught, and what is asked of each series."""

    design: np.ndarray  # (time, regressor): the user's, and then perhaps the dates' common effect
    n_reported: int  # of those regressors
    clock: np.ndarray  # from -1/2 to 1/2
    weights: np.ndarray  # each date's
    variance_prior: tuple[float, float]  # its weight in values, and its value
    log_shares: np.ndarray  # of the noise models
    critical: float  # strength
    min_size: int
    max_changes: int
    min_count: int


class _Found(NamedTuple):
    """The last axis is the series. The last two are empty unless the model is being fitted."""

    position: np.ndarray
    before: np.ndarray
    jump: np.ndarray
    strength: np.ndarray
    slope_after: np.ndarray
    initial_level: np.ndarray
    initial_slope: np.ndarray
    coefficient: np.ndarray
    scale: np.ndarray
    residual: np.ndarray
    log_likelihood: np.ndarray


class _Space(NamedTuple):
    """What one series is worked on in."""

    series: Observed
    fit: Fit
    whitened: Whitened
    changes: np.ndarray
    strengths: np.ndarray
    solved: np.ndarray

    @classmethod
    def of(cls, n_steps: int, first: int, most: int) -> "_Space":
        width = first + 2 * most + 1
        series = Observed(np.empty(n_steps + 1, np.int64), *np.zeros((4, n_steps + 1)))
        numbers = np.empty(most, np.int64), np.empty(most), np.empty(width)
        return cls(series, Fit.of(n_steps, width), Whitened.of(width), *numbers)


def blank_maps(model: PanelModel, n_series: int) -> Maps:
    planes = (model.max_changes, n_series)
    return {
        **{name: np.full(planes, -1, np.int32) for name in ("position", "before")},
        **{n: np.full(planes, np.nan, np.float32) for n in ("jump", "strength", "slope_after")},
        **{n: np.full(n_series, np.nan) for n in ("initial_level", "initial_slope", "scale")},
        "coefficient": np.full((model.n_reported, n_series), np.nan, np.float32),
        "status": np.full(n_series, Status.MASKED, np.uint8),
    }


def segment_each(
    raw: Raw, model: PanelModel, also: Literal["residual", "log_likelihood", None] = None
) -> Maps:
    """`also` each series' residuals, or the likelihoods of the noise models. Slopes are a step."""
    n_steps, width = raw.values.shape
    out = blank_maps(model, width)
    more = {
        "residual": np.full((n_steps * (also == "residual"), width), np.nan),
        "log_likelihood": np.zeros((len(MODELS) * (also == "log_likelihood"), width)),
    }
    found = _Found(**{name: (out | more)[name] for name in _Found._fields})
    # No jump can pass whose gain is below its own critical square under white noise.
    log_tail = -model.critical * math.log(10) - math.log(n_steps)
    least_gain, recipe = float(ndtri_exp(log_tail) ** 2), Recipe(True, model.min_count)
    given = np.zeros(width) if raw.scale is None else raw.scale.astype(np.float64)
    most = min(2 * model.max_changes + 6, n_steps)  # unfitted changes would pass for noise
    space = _Space.of(n_steps, LINE + model.design.shape[1], most)
    for tile in tiles.tiles_of(raw.values):
        out["status"][tile.columns] = status = status_of(tile, raw, recipe)
        _segment_tile(
            tile.values, status, given, tile.columns.start, model, least_gain, space, found
        )
        out["initial_level"][tile.columns] += tile.centre
    return out | more if also else out


@routine
def _fit_with(fit: Fit, first: int, series: Observed, m: int, changes: np.ndarray) -> int:
    for k, at in enumerate(changes):
        add_change(fit, first + 2 * k, series, m, at)
    refit(fit, first + 2 * len(changes), series, m)
    return first + 2 * len(changes)


@routine
def _propose(
    fit: Fit, first: int, series: Observed, m: int, min_size: int, least: float, out: np.ndarray
) -> int:
    """Fill `out` with changes in time order, and return their number."""
    count = np.intp(0)
    prepare_scan(fit, first, series, m)
    while count < len(out):
        n_columns = _fit_with(fit, first, series, m, out[:count])
        out[count], gain = best_change(fit, n_columns, series, m, out[:count], min_size)
        if count == 1 and not (gain > least or last_jump_square(fit, n_columns) > least):
            return 0  # a bend alone
        if not gain > least or n_columns + LINE >= m:
            break
        count += 1
    # One that was placed before its neighbours were known may belong elsewhere.
    for _ in range(count if count > 1 else 0):
        latest = out[0]
        for k in range(count - 1):
            out[k] = out[k + 1]
        n_columns = _fit_with(fit, first, series, m, out[: count - 1])
        moved, _gain = best_change(fit, n_columns, series, m, out[: count - 1], min_size)
        out[count - 1] = moved if moved > 0 else latest
    for k in range(count):
        for later in range(k + 1, count):
            out[k], out[later] = min(out[k], out[later]), max(out[k], out[later])
    return int(count)


@routine
def _confirm(
    work: Whitened,
    series: Observed,
    m: int,
    model: PanelModel,
    prior: tuple[float, float],
    changes: np.ndarray,
    strengths: np.ndarray,
) -> int:
    """Drop the weakest until all are strong enough, and few enough. The rest move to the front."""
    whiten(work, series, m, model.design, changes)
    kept, count, all_pass = work.kept[: len(changes)], len(changes), False
    for k in range(count):
        kept[k] = True
    while True:
        # Those beyond the limit are real, so the others keep their strengths beside them.
        if not all_pass:
            weigh(work, m, LINE + model.design.shape[1], kept, prior, model.log_shares, strengths)
        weakest = -1
        for k in range(len(kept)):
            if kept[k] and (weakest < 0 or strengths[k] < strengths[weakest]):
                weakest = k
        all_pass = weakest < 0 or strengths[weakest] >= model.critical
        if all_pass and count <= model.max_changes:
            break
        kept[weakest], count = False, count - 1
    count = 0
    for k in range(len(kept)):
        if kept[k]:
            changes[count], strengths[count], count = changes[k], strengths[k], count + 1
    return count


@routine
def _load(values: np.ndarray, model: PanelModel, series: Observed, fit: Fit) -> int:
    """The series without its gaps, and the columns that it has before any change."""
    m = np.intp(0)
    for t in range(len(values)):
        at = np.uint64(m)
        series.steps[at], series.values[at] = t, values[t]
        series.time[at], series.weight[at] = model.clock[t], model.weights[t]
        m += values[t] == values[t]
    for i in range(m):
        fit.basis[0, i], fit.basis[1, i] = series.weight[i], series.weight[i] * series.time[i]
        series.gaps[i] = series.time[i] - series.time[max(i - 1, 0)]
    for c in range(model.design.shape[1]):
        column, regressor = fit.basis[LINE + c], model.design[:, c]
        for i in range(m):
            column[i] = series.weight[i] * regressor[np.uint64(series.steps[i])]
    for c in range(LINE + model.design.shape[1]):
        add_column(fit, c, int(m), 1e-6 if c < LINE else DESIGN_PRIOR)
    return int(m)


@kernel
def _segment_tile(
    values: np.ndarray,
    status: np.ndarray,
    given: np.ndarray,
    start: int,
    model: PanelModel,
    least_gain: float,
    space: _Space,
    found: _Found,
) -> None:
    n, first = values.shape[1], LINE + model.design.shape[1]
    series, fit, work, changes, strengths, solved = space
    for local in range(len(status)):
        if status[local] != _USED:
            continue
        j, m = start + local, _load(values[local // LANES, :, local % LANES], model, series, fit)
        refit(fit, first, series, m)
        for i in range(m):
            fit.residual[i] /= series.weight[i]
        borrowed, usual = (_KNOWN, given[j] ** 2) if given[j] > 0 else model.variance_prior
        own = step_scale(fit.residual, series.values, m) ** 2
        # A perfect fit leaves only rounding, which is not noise.
        own = max(own, 1e-12 * (fit.factor[0, -1] ** 2 + fit.factor[1, -1] ** 2) / m, 1e-300)
        found.scale[j] = scale = math.sqrt((own * m + usual * borrowed) / (m + borrowed))
        clip_spikes(series, fit.residual, m, scale)
        for i in range(m):
            series.values[i] /= scale
        count = proposed = _propose(fit, first, series, m, model.min_size, least_gain, changes)
        prior = (borrowed, usual / scale**2)
        if count or len(found.log_likelihood):
            count = _confirm(work, series, m, model, prior, changes[:count], strengths)
        if proposed:
            _fit_with(fit, first, series, m, changes[:count])
        solve(fit, first + 2 * count, solved)

        slope = solved[1] * scale
        found.initial_level[j] = solved[0] * scale + slope * model.clock[0]
        found.initial_slope[j] = slope / (n - 1)
        for c in range(model.n_reported):
            found.coefficient[c, j] = solved[LINE + c] * scale
        for k in range(count):
            slope += solved[first + 2 * k + 1] * scale
            found.position[k, j] = series.steps[changes[k]]
            found.before[k, j] = series.steps[changes[k] - 1]
            found.jump[k, j], found.slope_after[k, j] = (
                solved[first + 2 * k] * scale,
                slope / (n - 1),
            )
            found.strength[k, j] = strengths[k]
        if len(found.residual):
            for i in range(m):
                found.residual[series.steps[i], j] = fit.residual[i] / series.weight[i]
        for k in range(len(found.log_likelihood)):
            found.log_likelihood[k, j] = work.logs[1, k]
