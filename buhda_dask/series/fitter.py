"""The fitter's front: cleaned series in, and their significant changes out."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from .._tuning import CROWDED_VARIANCE, MILD_OUTLIERS, ODD_CHANCE
from ..model.cleaning import Cleaned, mixed
from ..model.noises import Noises
from ..model.panel import PanelModel, Timeline
from ..model.regression import normal_equations, residuals_of
from ..model.roughness import are_low_noise
from .changes import Changes
from .columns import times_of
from .outliers import weakest_stretches
from .priors import ChangePrior, form_table, strengths_of
from .question import Batch, NoisePrior, Question
from .recurrence import BRIEF
from .screen import Stretches, may_change, stretches_for
from .search import Answers, search

_CLEAR = 4.0  # a margin in log likelihood, that few changes in noise have


class SeriesFits(NamedTuple):
    """The last axis of each array is the series."""

    changes: Changes  # all that are significant, which may be more than `max_changes`
    weights: np.ndarray  # (step): lower for runs of outliers that the search has found
    is_unshrunk: np.ndarray  # whether its design's coefficients are unlike the panel's
    log_likelihoods: np.ndarray  # (component, noise): each with the changes that suit it best


class Screened(NamedTuple):
    passing: np.ndarray  # the indices of the series that could hold a change
    coefficients: np.ndarray  # (band, column, series): of the design alone, unshrunk


class Fitter:
    """Finds changes under one panel's model and one prior on the changes."""

    def __init__(self, model: PanelModel, prior: ChangePrior) -> None:
        # Arrays that have crossed a network are read-only, and would be compiled for again.
        model = model._replace(timeline=Timeline(*map(np.array, model.timeline)))
        self.model = model
        self.prior = prior
        self._question = _question(model, prior)

    @functools.cached_property
    def _stretches(self) -> list[Stretches]:
        return stretches_for(self.model, self.prior)

    def screen(self, series: Cleaned) -> Screened:
        timeline = self.model.timeline
        equations = normal_equations(timeline.design, series.values, series.weights)
        residuals = residuals_of(timeline.design, series.values, equations.solve(self.model.ridge))
        passes = may_change(mixed(series.whitening, residuals), series.weights, self._stretches)
        return Screened(np.flatnonzero(passes), equations.solve(timeline.free_ridge))

    def search(
        self, series: Cleaned, weighs_noises: bool = False, may_halve: np.ndarray | bool = True
    ) -> SeriesFits:
        """Search every series.

        Args:
            weighs_noises: Whether the quiet ones get their likelihoods too.
            may_halve: Marks those in which more changes are sought than can be fitted at once.
        """
        question = self._question
        series = series._replace(weights=series.weights.copy())
        changes, answers = self._at_once(series, question, weighs_noises)
        crowded = np.flatnonzero(self._is_crowded(answers) & may_halve)
        if len(crowded):
            whole = slice(0, len(series.weights))
            parts = [
                self._in_halves(series.take(j), whole, changes.take(j)) for j in crowded[:, None]
            ]
            changes = _with_series(changes, crowded, parts)
        by_kind = answers.log_likelihoods + question.noise.log_prior[..., None]
        shrunk, unshrunk = np.split(by_kind, 2, axis=1)
        logs = np.logaddexp(shrunk, unshrunk) - self.model.log_shares[..., None]
        return SeriesFits(changes, series.weights, answers.is_unshrunk, logs)

    def changes_of(self, series: Cleaned) -> SeriesFits:
        """Screen all the series, and search those that pass. No likelihoods are given."""
        passing = self.screen(series).passing
        found = self.search(series.take(passing))
        n_series = series.weights.shape[1]
        out = SeriesFits(
            changes=Changes.none(len(found.changes.form), n_series),
            weights=series.weights.copy(),
            is_unshrunk=np.zeros(n_series, bool),
            log_likelihoods=np.empty((0, 0, n_series)),
        )
        for target, source in zip(
            [*out.changes, *out[1:3]], [*found.changes, *found[1:3]], strict=True
        ):
            target[..., passing] = source
        return out

    def _at_once(
        self, series: Cleaned, question: Question, weighs_noises: bool = False
    ) -> tuple[Changes, Answers]:
        """Search for as many changes as there is room for. Runs of outliers lose their weights."""
        components = mixed(series.whitening, series.values).transpose(2, 0, 1)
        batch = Batch(components.copy(), series.weights.T.copy(), series.variance_prior.T.copy())
        crowd = question.room - 2 * (self.prior.max_changes >= question.room)
        answers = search(batch, question, crowd, weighs_noises)
        series.weights[:] = batch.weights.T
        changes = answers.changes
        forms = question.forms
        strengths = strengths_of(
            answers.margins + forms["cost"][changes.form], changes.form, self.prior, self.model
        )
        which = np.arange(len(batch.weights))
        limits = weakest_stretches(changes, batch.weights, which, question.log_rates).strength
        limits -= MILD_OUTLIERS * forms["heals"][changes.form]
        limits -= question.start_costs[changes.start] / np.log(10)
        changes = changes._replace(strength=np.minimum(strengths, limits))
        return changes.only(changes.strength >= self.prior.critical - 1e-9), answers

    def _is_crowded(self, answers: Answers) -> np.ndarray:
        """Mark the series that may have more changes than can be fitted at once.

        The proposals must have nearly filled the room. If no more changes are wanted, the residual
        variance must also exceed `CROWDED_VARIANCE`, which suggests that unfitted jumps remain.
        """
        wants_more = self.prior.max_changes >= self._question.room
        if self.prior.may_recur:
            is_brief = answers.changes.stop - answers.changes.start < BRIEF
            wants_more = (
                2 * (is_brief & (answers.margins > _CLEAR)).sum(axis=0) >= self._question.room
            )
        return np.asarray(answers.crowding > np.where(wants_more, 0, CROWDED_VARIANCE))

    def _within(self, series: Cleaned, steps: slice) -> tuple[Changes, bool]:
        """Return one series' changes among those steps alone, and whether they are crowded."""
        question = self._question
        # A free slope would swallow a few stairs, so it usually rises by no more than one scale.
        ridges = question.noise.ridges.copy()
        ridges[0, 1] = max(
            ridges[0, 1], ((steps.stop - steps.start) / len(question.log_rates)) ** 2
        )
        timeline = question.timeline.during(steps)
        part = question._replace(
            noise=question.noise._replace(ridges=ridges),
            timeline=timeline,
            times=times_of(timeline),
            log_rates=question.log_rates[steps],
            start_costs=question.start_costs[steps],
        )
        # The whole series has measured its variance, which a few steps could not tell from jumps.
        known = np.array([[2.0 * (steps.stop - steps.start)], [1.0]])
        changes, answers = self._at_once(series.during(steps)._replace(variance_prior=known), part)
        return changes.later_by(steps.start), bool(self._is_crowded(answers)[0])

    def _in_halves(self, series: Cleaned, steps: slice, whole: Changes) -> Changes:
        """Search each half of a crowded series, and then the seam between their changes.

        `whole` has the changes that were found without halving, which stand if the halves add none.
        """
        middle = (steps.start + steps.stop) // 2
        halves = []
        for half in (slice(steps.start, middle), slice(middle, steps.stop)):
            changes, is_crowded = self._within(series, half)
            halves.append(self._in_halves(series, half, changes) if is_crowded else changes)
        # The change on each side of the cut was placed without what lies beyond it.
        left = Changes(*(part[:-1] for part in halves[0]))
        right = Changes(*(part[1:] for part in halves[1]))
        if not len(left.form) + len(right.form):
            return whole
        first = left.stop.max(initial=steps.start)
        last = right.start.min(initial=steps.stop)
        seam, _ = self._within(series, slice(first, last))
        return Changes(*map(np.concatenate, zip(left, seam, right, strict=True)))


def _with_series(changes: Changes, series: np.ndarray, parts: list[Changes]) -> Changes:
    """Return `changes`, in which each of those series has the changes of one of the `parts`."""
    out = Changes.none(max(len(own.form) for own in (changes, *parts)), changes.form.shape[1])
    out.put(np.arange(changes.form.shape[1]), changes)
    for column, own in zip(series[:, None], parts, strict=True):
        out.put(column, own)
    return out


def _question(model: PanelModel, prior: ChangePrior) -> Question:
    timeline = model.timeline
    # The prior density of the coefficients is Gaussian, but falls no lower than at this distance.
    n_shrunk = np.count_nonzero(model.ridge > timeline.free_ridge)
    odd_cost = chdtri(max(n_shrunk, 1), ODD_CHANCE) / 2 - model.log_unshrunk
    return Question(
        timeline=timeline,
        times=times_of(timeline),
        log_rates=np.log(timeline.outlier_rate) * are_low_noise(timeline.variance),
        start_costs=np.zeros(len(timeline.clock))
        if prior.log_odds is None
        else -1.0 * prior.log_odds,
        noise=NoisePrior(
            noises=Noises(*map(np.array, model.noises)),
            ridges=np.array([model.ridge, timeline.free_ridge]),
            log_prior=np.hstack([model.log_shares, model.log_shares - odd_cost]),
        ),
        forms=form_table(prior, model),
        critical=float(prior.critical),
        min_size=prior.min_size,
        end_size=prior.end_size or prior.min_size,
        may_recur=prior.may_recur,
        room=min(prior.max_changes + 2, prior.most_at_once),
    )
