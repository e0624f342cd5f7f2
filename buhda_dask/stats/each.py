"""What a sample of the panel teaches the segmenting of each series: equations (20) and (22)."""

import math

import numpy as np

from .._tuning import DATE_EFFECT_SERIES, MOST_BORROWED, SAMPLE_SERIES, SCALE_ERROR, SIGNIFICANT
from ..kernels.each.evidence import MODELS
from ..kernels.each.segment import PanelModel, segment_each
from ..kernels.sample import Survey
from .settings import Settings

MAX_CHANGES = 4
_EM_ROUNDS = 50


def fit_panel(survey: Survey, settings: Settings) -> PanelModel:
    assert settings.clock is not None
    sample, n_steps = survey.sample, len(settings.clock)
    design = np.empty((n_steps, 0)) if settings.design is None else settings.design
    model = PanelModel(
        design,
        design.shape[1],
        settings.clock / (n_steps - 1),
        np.ones(n_steps),
        (0.0, 1.0),
        np.full(len(MODELS), -math.log(len(MODELS))),
        -math.log10(settings.alpha),
        settings.min_size,
        MAX_CHANGES if settings.max_changes is None else settings.max_changes,
        settings.recipe(n_steps).min_count,
    )
    if not survey.used:
        return model
    # Only the plain changes need be known to describe the noise.
    strict = model._replace(critical=-math.log10(settings.alpha / sample.values.shape[1]))
    if sample.values.shape[1] >= DATE_EFFECT_SERIES:
        strict = _with_dates(strict, segment_each(sample, strict, "residual")["residual"])
    some = sample.take(np.arange(min(sample.values.shape[1], SAMPLE_SERIES // 4)))
    described = segment_each(some, strict, "log_likelihood")
    counts = np.isfinite(some.values).sum(axis=0)
    model = strict._replace(
        critical=model.critical,
        variance_prior=_variance_prior(described["scale"], counts),
        log_shares=_log_shares(described["log_likelihood"]),
    )
    strengths = segment_each(sample, model)["strength"]
    return model._replace(critical=critical_strength(strengths, survey.used, settings.alpha))


def _with_dates(model: PanelModel, residuals: np.ndarray) -> PanelModel:
    """Each date's median residual becomes a regressor, and its spread a weight."""
    enough = np.isfinite(residuals).sum(axis=1) >= DATE_EFFECT_SERIES // 4
    if not enough.any():
        return model
    effect, variance = np.zeros(len(residuals)), np.ones(len(residuals))
    effect[enough] = np.nanmedian(residuals[enough], axis=1)
    squares = (residuals[enough] - effect[enough, None]) ** 2
    variance[enough] = np.nanmean(squares, axis=1)
    variance[enough] /= max(np.median(variance[enough]), 1e-12)
    effect /= max(math.sqrt(np.mean(effect**2)), 1e-12)
    design = np.ascontiguousarray(np.column_stack([model.design, effect]))
    return model._replace(design=design, weights=np.maximum(variance, 1.0) ** -0.5)


def _variance_prior(scales: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Equation (20): a scaled inverse χ² with the spread of the series' true log variances."""
    if len(scales) < DATE_EFFECT_SERIES:
        return 0.0, 1.0
    logs = 2 * np.log(scales)
    between = np.var(logs) - np.mean(SCALE_ERROR / counts)
    weight = 2 / max(between, 2 / MOST_BORROWED)
    # The harmonic mean, so that where units differ the smallest are not swamped.
    return float(weight), float(np.exp(logs.min()) / np.mean(np.exp(logs.min() - logs)))


def _log_shares(log_likelihoods: np.ndarray) -> np.ndarray:
    """By EM. One series more is spread over all models, so that none is ruled out."""
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=0))
    shares = np.full(len(likelihoods), 1 / len(likelihoods))
    for _ in range(_EM_ROUNDS):
        counts = shares * (likelihoods / (shares @ likelihoods)).sum(axis=1) + 1 / len(shares)
        shares = counts / counts.sum()
    return np.log(shares)


def critical_strength(strengths: np.ndarray, n_series: int, alpha: float) -> float:
    """Equation (22): Benjamini and Hochberg's threshold, from the sample's (change, series).

    The panel's discoveries are counted at a lower confidence bound, and as at least one.
    """
    sampled = strengths.shape[1]
    ordered = np.sort(strengths[np.isfinite(strengths)])[::-1]
    ranks = np.arange(1.0, len(ordered) + 1)
    bounds = ranks - SIGNIFICANT * np.sqrt(ranks * (1 - sampled / n_series))
    shares = np.clip(bounds / sampled, 1 / n_series, 1)
    passing = shares[ordered >= -np.log10(alpha * shares)]
    return float(-np.log10(alpha * passing.max(initial=1 / n_series)))
