"""Changes as single series show them: leaders, the mean, and projections of the panel."""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, rfft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from .._tuning import DRIFT_PRECISION, MOST_AT_ONCE
from ..forms import codes_by_name
from ..model.centring import Centred, centred
from ..model.cleaning import Cleaned, cleaned, roughness_about_design
from ..model.noises import all_noises
from ..model.panel import LINE, PanelModel, Timeline
from ..model.tails import histogram, outlier_rate
from ..series.changes import Changes
from ..series.fitter import Fitter
from ..series.priors import ChangePrior
from ..series.sizes import sizes_of
from ..stats.settings import Settings
from .detection import Detection
from .limits import limited

_ODD_COST = 3.0  # in log likelihood, of a drift beyond that of slow noise
_SWOLLEN = 0.25  # a variance of the residuals that shows the first scale to be too large
_MOST_OF_A_LEADER = 12  # changes at once
_STRETCH = 25  # dates, whose median departure tells whether they are loud
_LOUD = 2.0  # noise scales. Chance all but never gives so many dates such a median


class FitOptions(NamedTuple):
    """What is asked of some series. The timeline has the dates that hold data."""

    settings: Settings
    timeline: Timeline
    shares: np.ndarray  # the prior of each of `all_noises`
    tails: np.ndarray  # the panel's histogram
    n_tests: float  # among which each series' chance of a false change is shared
    log_odds: np.ndarray  # (date): of a change there, against the usual
    is_pooled: bool = False  # whether each is a sum over the panel, and so repeats the others
    drift_degree: int = 0  # 1 if a usual series has a slope, and 2 if it has a curve as well
    lenience: float = 0.0  # by which a change's strength may fall short


def detections_of(
    values: np.ndarray,
    question: FitOptions,
    given: np.ndarray | None = None,
    may_halve: np.ndarray | bool = True,
) -> list[Detection]:
    """Run the fitter on (date, series) values.

    Args:
        given: Their noise scales, if those are known.
        may_halve: Marks the series that are worth a long search, if they have many changes.
    """
    every = np.arange(values.shape[1])
    halves = np.broadcast_to(may_halve, values.shape[1])
    if not len(every):
        return []
    with_values = np.flatnonzero(np.isfinite(values).any(axis=1))
    span = slice(with_values[0], with_values[-1] + 1)
    prior = _prior_for(question._replace(log_odds=question.log_odds[span]), len(values))

    def fitted(own: np.ndarray, scales: np.ndarray | None) -> tuple[list[Detection], np.ndarray]:
        series, model, tails = prepared(values[:, own], question, scales)
        fitter = Fitter(model._replace(timeline=model.timeline.during(span)), prior)
        found = fitter.search(series.during(span), may_halve=halves[own])
        series.weights[span] = found.weights
        changes = found.changes.later_by(span.start)
        seen = described(series, changes, found.is_unshrunk, model, question, tails)
        return [one._replace(series=int(own[one.series])) for one in seen], series.scale[0]

    detections, scales = fitted(every, given)
    # A very large change biases the first fit of the design and inflates the noise scale, which
    # hides smaller changes. Such a series is fitted again, with the scale of its residuals.
    left = np.ones(len(every))
    for one in detections * (given is None):
        left[one.series] = np.var(np.diff(one.residuals[one.weights > 0])) / 2
    if len(swollen := np.flatnonzero(left < _SWOLLEN)):
        detections = [one for one in detections if one.series not in swollen]
        detections += fitted(swollen, (scales * np.sqrt(left))[swollen])[0]
    # The last segment may be short, since more values are yet to come. The first may not.
    return [one for one in detections if one.start >= question.settings.min_size]


def _prior_for(question: FitOptions, n_dates: int) -> ChangePrior:
    settings = question.settings
    most = MOST_AT_ONCE if question.is_pooled or question.n_tests == 1 else _MOST_OF_A_LEADER
    room = min(most, max(n_dates // settings.min_size, 5))
    critical = math.log10(question.n_tests / settings.alpha)
    names = ["jump"] if settings.has_slopes else ["jump", "ramp"]
    return ChangePrior(
        critical=max(critical - question.lenience, min(critical, 2)),
        n_places=n_dates,
        forms=tuple(codes_by_name()[name] for name in names),
        min_size=settings.min_size,
        max_changes=room - 2,
        log_odds=question.log_odds,
        end_size=settings.min_size if settings.has_slopes else min(settings.min_size, 2),
        may_recur=True,
        most_at_once=room,
        bends="always" if settings.has_slopes else "never",
    )


def _strongest_angle(series: Centred, rows: np.ndarray) -> float:
    """Return the peak of the series' summed, normalised periodograms, in radians a step."""
    values = np.zeros((rows[-1] - rows[0] + 1, series.values.shape[2]), np.float32)
    values[rows - rows[0]] = series.values[0] - series.values[0].sum(axis=0) / series.counts
    values[rows - rows[0]] *= series.seen
    size = next_fast_len(8 * len(values), real=True)
    power = abs(rfft(values, size, axis=0)) ** 2
    power = (power / (power.sum(axis=0) + 1e-30)).sum(axis=1)
    return 2 * math.pi * (8 + int(power[8:].argmax())) / size


def prepared(
    values: np.ndarray, question: FitOptions, given: np.ndarray | None
) -> tuple[Cleaned, PanelModel, np.ndarray]:
    """Return the cleaned series, their model, and the histogram of their tails.

    A series either drifts as the panel does or, if unshrunk, has a free slope and a free curve.
    """
    settings = question.settings
    timeline = question.timeline
    tails = question.tails
    raw = centred(values, 1)
    rough = roughness_about_design(raw, timeline._replace(variance=np.ones(len(values))))
    departures = rough.departures[0] / rough.scale[0]
    if question.is_pooled:  # it has its own outliers, and those of a series that rules it
        own = histogram(departures, raw.seen)
        tails = own / own.sum() + tails / tails.sum()
    clips = settings.min_size > 2
    timeline = timeline._replace(
        design=np.column_stack([timeline.design, 4 * timeline.design[:, 1] ** 2 - 1 / 3]),
        outlier_rate=np.full(len(values), outlier_rate(tails) if clips else 1e-99),
    )
    ridge = timeline.free_ridge
    ridge[[1, -1][max(question.drift_degree, settings.has_slopes) :]] = DRIFT_PRECISION
    model = PanelModel.with_default_priors(timeline)._replace(
        ridge=ridge,
        noises=all_noises(len(values), _strongest_angle(raw, timeline.rows)),
        log_shares=np.log(question.shares)[None],
        log_unshrunk=math.log(min(2 * question.shares[1:].sum(), 1)) - _ODD_COST,
    )
    series = cleaned(raw, model, given)
    if given is None:  # or weights that fall on coarse counts would leave too little variance
        series = series._replace(
            variance_prior=np.array([raw.counts / 2, np.ones(len(raw.counts))])
        )
    if not clips:
        series = series._replace(weights=(raw.seen / timeline.variance[:, None]).astype("f4"))
    np.minimum(series.weights, 1 / _local_variances(departures, raw.seen), out=series.weights)
    return series, model, tails


def _local_variances(departures: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the (date, series) noise variance in and beside loud stretches, and 1 elsewhere.

    Most of their values lie far from the running median, and would otherwise pass for outliers, or
    where a few agree, for short segments. `departures` are those distances, in noise scales.
    """
    squares = np.square(departures)
    counts, n_large, totals = (
        uniform_filter1d(part.astype(np.float32), _STRETCH, axis=0, mode="constant") * _STRETCH
        for part in (seen, squares > _LOUD**2, squares)
    )
    is_loud = np.rint(n_large) > np.maximum(np.rint(counts), _STRETCH / 2) / 2
    variances = np.where(is_loud, totals / np.maximum(counts, 1), 1)
    return np.asarray(maximum_filter1d(variances, _STRETCH, axis=0))


def described(
    series: Cleaned,
    changes: Changes,
    is_unshrunk: np.ndarray,
    model: PanelModel,
    question: FitOptions,
    tails: np.ndarray,
) -> list[Detection]:
    """Return the changes with their sizes, and strengths that allow for all the tests."""
    if not len(changed := np.flatnonzero(changes.counts)):
        return []
    series, changes = series.take(changed), changes.take(changed)
    sizes = sizes_of(
        series,
        changes,
        is_unshrunk[changed],
        model,
        with_residuals=True,
        must_bend=question.settings.has_slopes,
    )
    design = model.timeline.design[:, LINE:] @ sizes.design[0, LINE:]
    values = (series.values[0] - design).T.copy()
    weights = series.weights.T.astype(float)
    residuals = np.nan_to_num(sizes.residuals[0].T).astype(float)
    n_dates = len(design)
    strengths = changes.strength - question.log_odds[changes.start] / math.log(10)
    out = []
    for j, count in enumerate(changes.counts):
        starts, stops = changes.start[:count, j].tolist(), changes.stop[:count, j].tolist()
        middles = np.add(starts, stops) / 2
        borders = [0, *(middles[1:] + middles[:-1]) / 2, n_dates]
        for k in range(count):
            heals = sizes.changes[k, :, 0, j].prod() < 0
            healing = min(changes.recovery[k, j] / 2, n_dates) if heals else n_dates
            detection = Detection(
                series=int(changed[j]),
                start=starts[k],
                stop=stops[k],
                previous=stops[k - 1] if k else 0,
                following=starts[k + 1] if k + 1 < count else n_dates,
                recovery_end=int(middles[k] + 1.5 + healing),
                low=borders[k],
                high=borders[k + 1],
                size=sizes.changes[k, 0, 0, j],
                bend=sizes.changes[k, 1, 0, j] / n_dates * question.settings.has_slopes,
                strength=strengths[k, j] - math.log10(question.n_tests),
                is_pooled=question.is_pooled,
                values=values[j],
                residuals=residuals[j],
                weights=weights[j],
            )
            out.append(detection)
    if question.settings.has_slopes:
        return out
    return limited(out, model.timeline.variance, tails, question.n_tests)
