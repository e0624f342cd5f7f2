"""What a sample of the panel teaches the fitter: the priors of one series, by empirical Bayes."""

from typing import NamedTuple

import numpy as np

from .._tuning import (
    DATE_EFFECT_SERIES,
    MEDIAN_SQUARE,
    MOST_BORROWED,
    SCALE_ERROR,
    SIGNIFICANT,
    TRIM,
)
from ..forms import FORMS
from ..model.centring import Centred
from ..model.cleaning import (
    Cleaned,
    cleaned,
    covariances,
    mixed,
    roughness_about_design,
    square_as_rare_as,
)
from ..model.date_noise import (
    common_effects,
    date_variances,
    leverages,
    outlier_rates,
    trimmed_squares,
)
from ..model.noises import mixture_shares
from ..model.panel import PanelModel
from .changes import Changes
from .fitter import Fitter
from .priors import ChangePrior
from .sizes import Sizes, sizes_of

_SWEEPS = 3  # of an estimate that trims by its own last value
_DEPENDENT = 1e-4  # the variance of a mix of scaled bands, below which it only repeats them
_PLAIN = 1.3  # the strength from which a change is fitted while the dates are described
_LIKELY = 0.9  # the strength from which a change, and not slow noise, is taken to be the cause
_FEW = 720  # series that are searched. They tell a noise's share to within 2 points


class Sample(NamedTuple):
    series: Centred
    given: np.ndarray | None  # their noise scales, if the user knows them

    @property
    def size(self) -> int:
        return self.series.seen.shape[1]

    def cleaned(self, model: PanelModel) -> Cleaned:
        return cleaned(self.series, model, self.given)

    def thinned(self, size: int) -> "Sample":
        """Return at most so many of the series, evenly spread."""
        chosen = np.unique(np.linspace(0, self.size - 1, size).astype(int))
        return Sample(self.series.take(chosen), None if self.given is None else self.given[chosen])


def with_estimated_priors(sample: Sample, model: PanelModel, prior: ChangePrior) -> PanelModel:
    """Return the model that the sample teaches, beside changes of the kinds that `prior` allows."""
    prior = prior._replace(critical=_PLAIN, max_changes=4)
    few = sample.thinned(_FEW)
    model = _with_scales(sample, _with_dates(few, _with_scales(few, model), prior))
    if len(model.mixing) > 1:
        model = _with_slow_components(few, model)
    likely = prior._replace(critical=_LIKELY, max_changes=1)
    for _ in range(2):  # the second time under the coefficients' prior
        model = _with_noises(few, model, likely)
    return model


def _with_scales(sample: Sample, model: PanelModel) -> PanelModel:
    """Learn the bands' usual scales and correlation, and how often a value is an outlier."""
    series = sample.series
    differences, departures, scale = roughness_about_design(series, model.timeline)
    counts = series.counts
    mixing = np.eye(model.n_bands)
    for _ in range(_SWEEPS * (model.n_bands > 1)):
        components = mixed(mixing[..., None] / scale, differences)
        variances, axes = np.linalg.eigh(covariances(components).sum(axis=0) / sum(counts - 1))
        is_own = variances > _DEPENDENT
        mixing = (axes[:, is_own] / np.sqrt(variances[is_own])).T @ mixing
    distances = np.square(mixed(mixing[..., None] / scale, departures)).sum(axis=0)
    distances *= model.timeline.variance[:, None]  # so that far means far for a calm date
    rates = outlier_rates(
        distances > square_as_rare_as(TRIM, len(mixing)), series.seen, model.timeline.variance
    )
    in_units = scale * np.where(series.unit > 0, series.unit, 1)
    return model._replace(
        timeline=model.timeline._replace(outlier_rate=rates),
        mixing=mixing,
        log_shares=model.log_shares[: len(mixing)],
        scale_prior=np.transpose([_scale_prior(band, counts) for band in in_units]),
    )


def _scale_prior(scales: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Return the weight and scale of an inverse χ² with the spread of the true log variances."""
    if len(scales) < DATE_EFFECT_SERIES:
        return 0.0, 1.0
    between = np.var(2 * np.log(scales)) - np.mean(SCALE_ERROR / counts)
    weight = 2 / max(between, 2 / MOST_BORROWED)
    # The harmonic mean, so that where units differ the smallest are not swamped.
    return float(weight), float(scales.min() / np.sqrt(np.mean((scales.min() / scales) ** 2)))


def _free_fit(series: Cleaned, changes: Changes, model: PanelModel) -> Sizes:
    is_free = np.ones(series.weights.shape[1], bool)
    return sizes_of(series, changes, is_free, model, with_residuals=True)


def _with_slow_components(sample: Sample, model: PanelModel) -> PanelModel:
    """Turn the components so that each has a noise of its own, from the whitest to the slowest."""
    series = sample.cleaned(model)
    residuals = _free_fit(series, Changes.none(0, sample.size), model).residuals
    residuals = mixed(series.whitening, np.nan_to_num(residuals)) * np.sqrt(series.weights)
    _, axes = np.linalg.eigh(covariances(residuals).sum(axis=0))
    squares = np.minimum((axes.T @ residuals[:, sample.series.seen]) ** 2, TRIM**2)
    with np.errstate(invalid="ignore"):  # noiseless bands have none
        squared_correlation = np.nan_to_num(np.corrcoef(squares))[
            np.triu_indices(len(axes), 1)
        ].mean()
    return model._replace(
        mixing=axes.T @ model.mixing, squared_correlation=max(float(squared_correlation), 0.0)
    )


def _with_dates(sample: Sample, model: PanelModel, prior: ChangePrior) -> PanelModel:
    """Learn what each date does to most series, and how noisy it is beside their lasting changes.

    A dip that most series share, such as a late spring, counts as the noise of its dates.
    """
    lasting = tuple(code for code in prior.forms if not FORMS[code].heals)
    prior = prior._replace(forms=lasting or prior.forms)
    seen = sample.series.seen
    cycles = model.timeline.cycles
    for sweep in range(2):
        series = sample.cleaned(model)
        changes = Fitter(model, prior).changes_of(series).changes
        residuals = mixed(series.whitening, _free_fit(series, changes, model).residuals)
        if not sweep and sample.size >= DATE_EFFECT_SERIES:
            model = _with_columns(model, common_effects(residuals))
            residuals = mixed(series.whitening, _free_fit(series, changes, model).residuals)
        own = trimmed_squares(residuals) / (1 - leverages(model.timeline, seen))
        variance = date_variances(own, np.count_nonzero(seen, axis=1), cycles)
        if not (variance > 1).any():
            break
        model = model._replace(timeline=model.timeline._replace(variance=variance))
    return model


def _with_columns(model: PanelModel, columns: np.ndarray) -> PanelModel:
    timeline = model.timeline._replace(design=np.column_stack([model.timeline.design, columns]))
    centre = np.zeros((timeline.design.shape[1], model.n_bands))
    return model._replace(timeline=timeline, centre=centre, ridge=timeline.free_ridge)


def _with_noises(sample: Sample, model: PanelModel, prior: ChangePrior) -> PanelModel:
    """Learn the coefficients' prior and the noises' shares, beside the changes that are found."""
    series = sample.cleaned(model)
    found = Fitter(model, prior).search(series, weighs_noises=True)
    logs = found.log_likelihoods
    shares = np.array([mixture_shares(np.exp(own - own.max(axis=0)).astype("f4")) for own in logs])
    shares /= shares.sum(axis=1, keepdims=True)
    learnt = model._replace(log_shares=np.log(shares))
    if sample.size < DATE_EFFECT_SERIES:
        return learnt
    coefficients = _free_fit(series, found.changes, model).design
    centre = np.median(coefficients, axis=2)
    centre[:, 0] = 0  # each series has a level of its own
    apart = mixed(series.whitening, (coefficients - centre[..., None]).astype(np.float32))
    variance = np.median(apart**2, axis=2).mean(axis=0) / MEDIAN_SQUARE
    ridge = np.maximum(1 / np.maximum(variance, 1e-12), model.timeline.free_ridge)
    ridge[0] = model.ridge[0]
    return learnt._replace(centre=model.centre + centre.T, ridge=ridge)


def critical_strength(strengths: np.ndarray, n_series: int, alpha: float) -> float:
    """Return Benjamini and Hochberg's threshold, from a sample's (change, series) strengths.

    The discoveries among the panel's `n_series` are counted at a lower confidence bound, and as at
    least one.
    """
    sampled = strengths.shape[1]
    ordered = np.sort(strengths[np.isfinite(strengths)])[::-1]
    ranks = np.arange(1.0, len(ordered) + 1)
    bounds = ranks - SIGNIFICANT * np.sqrt(ranks * (1 - sampled / n_series))
    shares = np.clip(bounds / sampled, 1 / n_series, 1)
    passing = shares[ordered >= -np.log10(alpha * shares)]
    return float(-np.log10(alpha * passing.max(initial=1 / n_series)))
