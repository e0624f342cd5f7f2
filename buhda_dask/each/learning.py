"""What a sample of the panel teaches the segmenting of each series."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._tuning import (
    DATE_EFFECT_SERIES,
    DATE_EFFECT_VARIANCE,
    DESIGN_PRIOR,
    MEDIAN_SQUARE,
    MOST_BORROWED,
    SCALE_ERROR,
    SIGNIFICANT,
    TRIM,
)
from ..forms.season import first_harmonic
from ..kernels.raw import Raw
from ..kernels.sample import Survey
from ..model.fitting import mixture_shares
from ..model.kalman import grams
from ..model.noises import common_noises
from ..stats.settings import Settings
from .changes import by_count, no_changes
from .cleaning import Cleaned, cleaned, covariances, mixed, roughness, square_as_rare_as
from .evidence import strengths_of
from .maps import tiles_of
from .panel import LINE, PanelModel
from .regression import fitted
from .search import changes_of, suspected_changes

MAX_CHANGES = 4
_SWEEPS = 3  # of an estimate that trims by its own last value
_DEPENDENT = 1e-4  # the variance of a mix of scaled bands, below which it only repeats them
_SIDE = 8  # steps, at which slow noise is compared with white
_LIKELY_CHANGED = 1 / 3  # the share of series that is allowed for, until they are counted
_UNIFORM = 4.0  # a date effect's variance over what it leaves. Real haze is patchier, and is noise


class Sample(NamedTuple):
    values: np.ndarray  # (band, time, series), centred, with 0 in gaps
    seen: np.ndarray
    given: np.ndarray | None  # scales


def plain_model(settings: Settings) -> PanelModel:
    """Before any data is seen."""
    assert settings.clock is not None
    n_steps = len(settings.clock)
    given = np.empty((n_steps, 0)) if settings.design is None else settings.design
    return PanelModel(
        design=np.column_stack([np.ones(n_steps), settings.clock / (n_steps - 1), given]),
        ridge=np.array([1e-12] * LINE + [DESIGN_PRIOR**2] * given.shape[1]),
        mean_step=1 / (n_steps - 1),
        rows=_rows(settings.clock),
        n_reported=given.shape[1],
        cycles=np.empty(0) if settings.cycles is None else settings.cycles,
        date_variance=np.ones(n_steps),
        **_untaught(settings.n_bands),
        inflation=1.0,
        concurrence=0.0,
        outliers=1e-3,
        critical=-math.log10(settings.alpha),
        forms=settings.forms,
        min_size=settings.min_size,
        max_changes=MAX_CHANGES if settings.max_changes is None else settings.max_changes,
        min_count=settings.recipe(n_steps).min_count,
    )


def _rows(clock: np.ndarray) -> np.ndarray:
    """The grid has the usual step, or a coarser one if it would be far longer than the panel."""
    gaps = np.diff(clock)
    step = max(np.median(gaps), gaps.mean() / 4)
    return np.append(0, np.cumsum(np.maximum(gaps / step, 1).round())).astype(np.int64)


def sample_of(raw: Raw, model: PanelModel) -> Sample | None:
    parts = list(tiles_of(raw, np.empty(raw.values.shape[1], np.uint8), model))
    if not parts:
        return None
    columns, values, _, seen = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    return Sample(values, seen, None if raw.scale is None else raw.scale[columns])


def fit_panel(survey: Survey, settings: Settings) -> PanelModel:
    asked = plain_model(settings)
    if not survey.used or (sample := sample_of(survey.sample, asked)) is None:
        return asked
    model, series = taught(sample, asked)
    if survey.used == 1:
        return model
    sampled = sample.seen.shape[1]
    n_series = max(survey.used * sampled // survey.sample.values.shape[1], sampled)
    _, strengths = changes_of(series, model)
    return model._replace(critical=critical_strength(strengths, n_series, settings.alpha))


def taught(sample: Sample, asked: PanelModel) -> tuple[PanelModel, Cleaned]:
    """The model with the sample's noise, and the sample as that cleans it."""
    # Only the plain changes need be known to describe the dates.
    strict = asked.critical + math.log10(sample.seen.shape[1])
    model = asked._replace(critical=strict, max_changes=MAX_CHANGES)
    model = _with_scales(sample, _with_dates(sample, _with_scales(sample, model)))
    if len(model.mixing) > 1:
        model = _with_slow_components(sample, model)
    series = cleaned(*sample, model)[0]
    # But changes that are not fitted would pass for slow noise, which would then excuse them.
    model = model._replace(critical=asked.critical - math.log10(_LIKELY_CHANGED))
    # So the first fit errs toward white noise, and the second keeps only what passes under it.
    model = _with_noises(series, suspected_changes(series, model), model)
    model = _with_noises(series, changes_of(series, model)[0], model)
    return model._replace(critical=asked.critical, max_changes=asked.max_changes), series


def _with_scales(sample: Sample, model: PanelModel) -> PanelModel:
    """The bands' usual scales and correlation, and how often a value is an outlier."""
    scale, steps, departures = roughness(sample.values, sample.seen, model)
    counts, mixing = np.count_nonzero(sample.seen, axis=0), np.eye(model.n_bands)
    for _ in range(_SWEEPS * (model.n_bands > 1)):
        pooled = covariances(mixed(mixing[..., None] / scale, steps)).sum(axis=0) / sum(counts - 1)
        variances, axes = np.linalg.eigh(pooled)
        is_own = variances > _DEPENDENT
        mixing = (axes[:, is_own] / np.sqrt(variances[is_own])).T @ mixing
    distances = np.square(mixed(mixing[..., None] / scale, departures)).sum(axis=0)
    outliers = np.count_nonzero(distances > square_as_rare_as(TRIM, len(mixing)))
    return model._replace(
        mixing=mixing,
        log_shares=model.log_shares[: len(mixing)],
        scale_prior=np.transpose([_variance_prior(band, counts) for band in scale]),
        outliers=max(outliers / counts.sum(), 1e-3),
    )


def _with_slow_components(sample: Sample, model: PanelModel) -> PanelModel:
    """Turned so that each has a noise of its own, from the whitest mix of bands to the slowest."""
    series = cleaned(*sample, model)[0]
    residuals = np.nan_to_num(_residuals(series, no_changes(0, sample.seen.shape[1]), model))
    residuals *= np.sqrt(series.weights)
    _, axes = np.linalg.eigh(covariances(residuals).sum(axis=0))
    squares = np.minimum((axes.T @ residuals[:, sample.seen]) ** 2, TRIM**2)
    with np.errstate(invalid="ignore"):  # noiseless bands have none
        concurrence = np.nan_to_num(np.corrcoef(squares))[np.triu_indices(len(axes), 1)].mean()
    return model._replace(mixing=axes.T @ model.mixing, concurrence=max(float(concurrence), 0.0))


def _variance_prior(scales: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Equation (22): a scaled inverse χ² with the spread of the series' true log variances."""
    if len(scales) < DATE_EFFECT_SERIES:
        return 0.0, 1.0
    logs = 2 * np.log(scales)
    between = np.var(logs) - np.mean(SCALE_ERROR / counts)
    weight = 2 / max(between, 2 / MOST_BORROWED)
    # The harmonic mean, so that where units differ the smallest are not swamped.
    return float(weight), float(np.exp(logs.min()) / np.mean(np.exp(logs.min() - logs)))


def _residuals(series: Cleaned, changes: np.ndarray, model: PanelModel) -> np.ndarray:
    out = np.empty(series.white.shape)
    for some, own in by_count(changes, np.ones(changes.shape[2], bool)):
        out[..., some] = fitted(*series.take(some)[:2], own, model)[1]
    return out


def _with_dates(sample: Sample, model: PanelModel) -> PanelModel:
    """What each date does to most series, and how noisy it is."""
    for sweep in range(2):
        series, rough = cleaned(*sample, model)
        if sample.seen.shape[1] < DATE_EFFECT_SERIES:  # a few series' slow noise would mislead
            squares = np.square(rough.steps / rough.scale[:, None]).mean(axis=0)
            return model._replace(date_variance=_date_variances(squares, sample.seen, model))
        changes, _ = changes_of(series, model)
        residuals = _residuals(series, changes, model)
        if not sweep and (effect := _date_effects(residuals, sample.seen, model)).size:
            design = np.column_stack([model.design, effect])
            model = model._replace(
                design=design, ridge=np.append(model.ridge, [DESIGN_PRIOR**2] * effect.shape[1])
            )
            residuals = _residuals(series, changes, model)
        variance = _date_variances(np.nan_to_num(residuals**2).mean(axis=0), sample.seen, model)
        if not (variance > 1).any():
            break
        model = model._replace(date_variance=variance)
    return model


def _date_effects(residuals: np.ndarray, seen: np.ndarray, model: PanelModel) -> np.ndarray:
    """(time, column): each date's median residual, where that far outweighs what it leaves.

    The medians' own changes are taken out, or they would swallow those that many series share.
    """
    enough = np.count_nonzero(seen, axis=1) >= DATE_EFFECT_SERIES // 4
    if enough.sum() < model.min_count:
        return np.empty((len(seen), 0))
    medians = np.zeros((*residuals.shape[:2], 1))
    medians[:, enough] = np.nanmedian(residuals[:, enough], axis=2, keepdims=True)
    left = np.nanmean((residuals - medians) ** 2, axis=(1, 2))
    effects = []
    for common in medians[medians[:, enough].var(axis=(1, 2)) > left * _UNIFORM, None]:
        alone = model._replace(critical=1.0, **_untaught(1))
        series = cleaned(common, enough[:, None], None, alone)[0]
        changes, _ = changes_of(series, alone)
        effect = np.nan_to_num(_residuals(series, changes, alone).ravel())
        effects.append(effect / max(effect.std(), 1e-12))
    return np.reshape(effects, (-1, len(seen))).T


def _untaught(n_bands: int) -> dict[str, Any]:
    n_noises = len(common_noises().white)
    return {
        "mixing": np.eye(n_bands),
        "scale_prior": np.array([np.zeros(n_bands), np.ones(n_bands)]),
        "log_shares": np.full((n_bands, n_noises), -math.log(n_noises)),
    }


def _date_variances(squares: np.ndarray, seen: np.ndarray, model: PanelModel) -> np.ndarray:
    """Over a calm date's: by the time of year, and in a wide panel by the date itself."""
    counts = np.count_nonzero(seen, axis=1)
    dates, own = np.flatnonzero(counts), np.full(len(seen), np.inf)
    for _ in range(_SWEEPS):
        own = np.minimum(squares, TRIM**2 * own[:, None]).sum(axis=1) / np.maximum(counts, 1)
    logs = np.log(np.maximum(own[dates], 1e-3 * own[dates].mean() + 1e-300))
    variance = np.full(len(seen), own[dates].mean() + 1e-300)
    if len(model.cycles):
        waves = np.hstack([first_harmonic(k * model.cycles) for k in (1, 2)])
        waves -= waves[dates].mean(axis=0)
        curve = waves @ np.linalg.lstsq(waves[dates], logs - logs.mean(), rcond=0.1)[0]
        chance = square_as_rare_as(SIGNIFICANT, 4) * np.var(logs - curve[dates]) / len(dates)
        shape = np.exp(curve * max(1 - chance / max(np.var(curve[dates]), 1e-12), 0))
        variance = shape * np.median(own[dates] / shape[dates]) + 1e-300
    if seen.shape[1] >= DATE_EFFECT_SERIES:
        borrowed = DATE_EFFECT_SERIES // 4
        variance = (counts * own + borrowed * variance) / (counts + borrowed)
    relative = variance / np.quantile(variance[dates], 0.25)
    return np.where(relative > 1 + DATE_EFFECT_VARIANCE, relative, 1.0)


def _with_noises(series: Cleaned, changes: np.ndarray, model: PanelModel) -> PanelModel:
    logs = np.empty((*model.log_shares.shape, changes.shape[2]))
    slopes = np.empty(series.white.shape[::2])
    for some, own in by_count(changes, np.ones(changes.shape[2], bool)):
        slopes[:, some] = fitted(*series.take(some)[:2], own, model.with_free_slope())[0][1]
    if changes.shape[2] >= DATE_EFFECT_SERIES:  # a steeper series is left to the noises that bend
        ridge = model.ridge.copy()
        ridge[1] = 1 / max(np.median(slopes**2) / MEDIAN_SQUARE, 1e-12)
        model = model._replace(ridge=ridge)
    for some, own in by_count(changes, np.ones(changes.shape[2], bool)):
        logs[..., some] = strengths_of(series.take(some), own, model, -np.inf)[1]
    shares = np.array(
        [mixture_shares(np.exp(own - own.max(axis=0)).astype(np.float32)) for own in logs]
    )
    shares /= shares.sum(axis=1, keepdims=True)
    step = np.column_stack([np.ones(2 * _SIDE), np.arange(2 * _SIDE) >= _SIDE])
    gram, _ = grams(common_noises(), step, np.ones(len(step)), np.zeros(len(step)))
    precision = gram[1, 1] - gram[0, 1] ** 2 / gram[0, 0]
    inflation = np.exp(shares.mean(axis=0) @ np.log(precision[0] / precision))
    return model._replace(log_shares=np.log(shares), inflation=float(inflation))


def critical_strength(strengths: np.ndarray, n_series: int, alpha: float) -> float:
    """Equation (24): Benjamini and Hochberg's threshold, from the sample's (change, series).

    The panel's discoveries are counted at a lower confidence bound, and as at least one.
    """
    sampled = strengths.shape[1]
    ordered = np.sort(strengths[np.isfinite(strengths)])[::-1]
    ranks = np.arange(1.0, len(ordered) + 1)
    bounds = ranks - SIGNIFICANT * np.sqrt(ranks * (1 - sampled / n_series))
    shares = np.clip(bounds / sampled, 1 / n_series, 1)
    passing = shares[ordered >= -np.log10(alpha * shares)]
    return float(-np.log10(alpha * passing.max(initial=1 / n_series)))
