"""Each series' state at the end of its history."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._tuning import DATE_EFFECT_SERIES
from ..forms import NO_CHANGE
from ..kernels.raw import Maps, Raw
from ..model.cleaning import cleaned
from ..model.fill_codes import are_fill_codes
from ..model.gaps import ROUNDING, Gaps, counts_of, is_finely_rounded
from ..model.noises import mixture_shares
from ..model.usable import Status
from ..series.fitter import Fitter
from ..series.panels import EachModel, tiles_of
from .dates import with_their_noise
from .filtering import VAGUE, advanced, vague_state
from .state import RED, Dates, Rule, State

_REDNESS = (0.15, 0.6, 2.5, 10.0)  # the slow noise's variance over the white's
USUAL_REDNESS = _REDNESS[1]  # of a series that begins after the history
_LOG_SHARES = np.log([0.26, 0.25, 0.25, 0.24])  # until a sample tells
_ALIKE = 4.0  # the ratio of the spreads' outer deciles, up to which series lend each other
_UNSEEN = 0.1  # the variance of a term of the season, beyond what the sample shows
_BORROWED = 4.0  # values' worth of the panel's noise


class History(NamedTuple):
    model: EachModel  # which finds the changes and the outliers in it
    dates: Dates
    rule: Rule
    prior: State  # of one series, before any value
    log_shares: np.ndarray  # of each redness
    find_gaps: Callable[[np.ndarray], Gaps]

    @property
    def usual_redness(self) -> float:
        return _REDNESS[self.log_shares.argmax()]

    def blank(self, n_series: int, redness: float | np.ndarray = np.nan) -> State:
        state = State(*(part.repeat(n_series, axis=-1) for part in self.prior))
        state.redness[:] = redness
        return state


def history_of(
    sample: Raw,
    model: EachModel,
    dates: Dates,
    rule: Rule,
    find_gaps: Callable[[np.ndarray], Gaps],
) -> History:
    """With what the sample teaches, for the series that have few values of their own."""
    n_terms = dates.basis.shape[1]
    values = sample.values.reshape(
        len(dates.basis), model.panel.n_bands, -1 if sample.values.size else 0
    )
    prior = vague_state(model.panel.n_bands, n_terms, 1)
    history = History(model, dates, rule, prior, _LOG_SHARES, find_gaps)
    if values.shape[2] < DATE_EFFECT_SERIES:
        return history
    with warnings.catch_warnings(action="ignore"):
        low, high = np.nanquantile(np.nanstd(values, axis=0), [0.1, 0.9], axis=1)
    for _ in range(2):
        known, likelihoods = _fitted(sample, history)
        if likelihoods.shape[1] >= DATE_EFFECT_SERIES:
            shares = mixture_shares(np.exp(likelihoods - likelihoods.max(axis=0)).astype("f4"))
            history = history._replace(log_shares=np.log(shares))
        if (high < _ALIKE * low).all():
            history = history._replace(prior=_pooled(State(**known), prior))
        if likelihoods.shape[1] >= DATE_EFFECT_SERIES:  # the model knows the dates already
            break
        blank = history.blank(values.shape[2], history.usual_redness)
        history = history._replace(dates=with_their_noise(blank, values, dates, rule)[0])
    return history


def _pooled(known: State, vague: State) -> State:
    """A prior with the usual season and noise of the `known` series."""
    known = State(*(part[..., known.freedom >= 1] for part in known))
    if len(known.freedom) < DATE_EFFECT_SERIES:
        return vague
    noise = np.einsum("bbs->bs", known.squares) / known.freedom + 1e-300
    usual = np.sqrt(np.median(noise, axis=1))
    n_terms = len(known.imprint)
    prior = State(*map(np.copy, vague))
    season = slice(RED + 1, None)
    prior.terms[:, season, 0] = np.median(known.terms[:, season], axis=-1)
    apart = (known.terms - prior.terms)[:, season] / usual[:, None, None]
    covariance = VAGUE * np.eye(n_terms)
    covariance[season, season] = np.einsum("bts,bus->tu", apart, apart) / noise.size
    prior.covariance[:, 0] = (covariance + _UNSEEN * np.eye(n_terms))[np.tril_indices(n_terms)]
    products = (known.squares / np.sqrt(noise * noise[:, None])).sum(axis=-1) / known.freedom.sum()
    prior.squares[..., 0] = _BORROWED * products * np.outer(usual, usual)
    prior.freedom[:] = _BORROWED
    return prior


def states_of(raw: Raw, history: History) -> Maps:
    """Each step of `raw` holds a row for each band."""
    gaps = history.find_gaps(raw.values)
    state = _fitted(raw._replace(values=gaps.values), history)[0]
    shape = (len(history.dates.steps), history.model.panel.n_bands, raw.values.shape[1])
    given, true = raw.values.reshape(shape), gaps.values.reshape(shape)
    return state | _own_clocks(given, true, state["centre"]) | _rounding(given, gaps.is_filled)


def _own_clocks(given: np.ndarray, true: np.ndarray, centre: np.ndarray) -> Maps:
    """Return where each series stands. A filled value is no observation, but its date has passed.

    `given` and `true` are (date, band, series), with and without the gaps in disguise.
    """
    has_come = np.isfinite(given).all(axis=1)
    if (is_dropped := has_come & np.isnan(true).any(axis=1)).any():
        has_come[is_dropped] = ~are_fill_codes(given.transpose(0, 2, 1)[is_dropped]).any(axis=1)
    last = len(given) - 1 - has_come[::-1].argmax(axis=0)
    series = np.arange(len(last))
    before, value = ((given[at, :, series].T - centre).sum(axis=0) for at in (last - 1, last))
    return {
        "last": np.where(has_come.any(axis=0), last, -1).astype(np.int32),
        "last_value": value.astype(np.float32),
        "last_change": (value - before).astype(np.float32),
    }


def _rounding(given: np.ndarray, is_filled: np.ndarray) -> Maps:
    """Only in a series that was filled is a rounded value on a line more than chance."""
    counts = counts_of(given[:, 0])
    size = np.fmax(abs(counts.lowest), abs(counts.highest))
    rounding = given.shape[1] * np.where(is_filled, counts.unit + ROUNDING * size, 0)
    is_telling = is_filled | (is_finely_rounded(counts) & (counts.ties + counts.on_line == 0))
    return {
        "rounding": np.where(is_telling, rounding, np.nan).astype(np.float32),
        "is_filled": is_filled.astype(np.uint8),
    }


def usual_fill_value(given: np.ndarray, true: np.ndarray) -> float | None:
    """Return the value, if it is no customary code, that most of a sample's disguised gaps have."""
    dropped = given[np.isfinite(given) & np.isnan(true)]
    marks, counts = np.unique(dropped[~are_fill_codes(dropped)], return_counts=True)
    return float(marks[counts.argmax()]) if 2 * counts.max(initial=0) > counts.sum() else None


def _fitted(raw: Raw, history: History) -> tuple[Maps, np.ndarray]:
    """Also the (redness, series) log likelihoods, of the series that have values enough."""
    (model, dates, rule, _, log_shares, _) = history
    width = raw.values.shape[1]
    likelihoods = [np.empty((len(_REDNESS), 0))]
    out = history.blank(width)._asdict()
    status = np.full(width, Status.MASKED, np.uint8)
    values = raw.values.reshape(len(dates.basis), model.panel.n_bands, width)
    fitter = Fitter(model.panel, model.prior)
    for columns, tile in tiles_of(raw, status, model):
        seen = tile.seen
        changes, weights, _, _ = fitter.changes_of(cleaned(tile, model.panel))
        steps = np.arange(len(seen))[:, None, None]
        is_changing = (
            (changes.start <= steps) & (steps <= changes.stop) & (changes.form != NO_CHANGE)
        )
        weights = np.where(is_changing.any(axis=1), -1, 1) * weights.astype(float)
        own = values.take(columns, axis=-1)
        logs = np.empty((len(_REDNESS), len(columns)))
        for k, redness in enumerate(_REDNESS):
            blank = history.blank(len(columns), redness)
            state, _, likelihood, _ = advanced(blank, own, dates, rule, weights)
            spread = np.log(np.einsum("bbs->bs", state.squares) + 1e-300).sum(axis=0)
            logs[k] = likelihood - (tile.counts - len(state.imprint)) * spread / 2
        likelihoods.append(logs)
        # A short history barely tells the rednesses apart, so each series takes its posterior mean.
        posterior = softmax(logs + log_shares[:, None], axis=0)
        blank = history.blank(len(columns), (np.array(_REDNESS)[:, None] * posterior).sum(axis=0))
        for name, part in advanced(blank, own, dates, rule, weights).state._asdict().items():
            out[name][..., columns] = part
    # Too few values for that search: the filter finds their outliers and changes, as it will later.
    if len(others := np.flatnonzero(status > Status.MASKED)):
        blank = history.blank(len(others), history.usual_redness)
        state = advanced(blank, values.take(others, axis=-1), dates, rule).state
        for name, part in state._asdict().items():
            out[name][..., others] = part
    return out, np.hstack(likelihoods)
