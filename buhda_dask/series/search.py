"""The search for the changes that maximise each series' criterion, for many series at once.

Changes are added and replaced under a working noise, at first white. The criterion then prunes them
under all noises. If it finds another noise likelier, the search goes on under that.
"""

from typing import NamedTuple

import numpy as np

from .._tuning import OTHER_NOISE
from ..forms import NO_CHANGE
from ..model.centring import counts_of
from .changes import Changes
from .criterion import pruned
from .forward import Selection, extended
from .outliers import weakest_stretches
from .question import Batch, Question
from .recurrence import USUAL_SAVING

_ROUNDS = 2
_MOST_STRETCHES = 4  # of outliers, that are taken out in one round
_OUTLIER_WEIGHT = 1e-3


class Answers(NamedTuple):
    """The last axis of each array is the series."""

    changes: Changes  # without their strengths
    margins: np.ndarray  # (change): what the criterion would lose without it
    log_likelihoods: np.ndarray  # (component, model): the best criterion under each model alone
    is_unshrunk: np.ndarray  # whether the diffuse prior suits its coefficients better
    crowding: np.ndarray  # 0, or if the proposals were a crowd, the variance that they left


def search(batch: Batch, question: Question, crowd: int, weighs_noises: bool = False) -> Answers:
    """Find each series' changes. Runs of outliers that are found lose their weights in `batch`.

    Args:
        crowd: The number of proposals from which a series may have more than there is room for.
        weighs_noises: Whether a series in which no change is proposed gets its likelihoods too.
    """
    n_series = len(batch.weights)
    log_prior = question.noise.log_prior
    out = Answers(
        changes=Changes.none(question.room, n_series),
        margins=np.zeros((question.room, n_series)),
        log_likelihoods=np.zeros((*log_prior.shape, n_series)),
        is_unshrunk=np.zeros(n_series, bool),
        crowding=np.zeros(n_series),
    )
    counts = counts_of(batch.weights.T > 0)
    which = np.flatnonzero(
        counts + np.minimum(batch.variance_prior[:, 0], 2) > question.timeline.design.shape[1] + 2
    )
    working = _Working(batch, question)
    for turn in range(_ROUNDS):
        before = out.changes.take(which)
        changes, had_outliers = working.proposed(which, before, replaces=turn > 0)
        is_new = changes.differ_from(before) | (had_outliers if turn else weighs_noises)
        which = which[is_new]
        changes = changes.take(np.flatnonzero(is_new))
        if not len(which):
            break
        found = pruned(batch, question, which, changes)
        is_dropped = np.isnan(found.margins)
        kept = changes._replace(strength=found.margins).without(is_dropped)
        out.changes.put(which, kept)
        out.margins[:, which] = kept.strength
        # A gradual change may stand for two jumps.
        is_crowd = changes.counts + _are_gradual(changes).sum(axis=0) >= crowd
        out.crowding[which[is_crowd]] = found.variance_left[is_crowd]
        if not turn:
            out.log_likelihoods[..., which] = found.best_by_model
        logs = found.log_likelihoods
        own = np.arange(len(which))
        likeliest = np.argmax(logs + log_prior[0][:, None], axis=0)
        out.is_unshrunk[which] = likeliest >= len(question.noise.noises.white)
        is_other = logs[likeliest, own] >= logs[working.models[which], own] + OTHER_NOISE
        working.models[which] = likeliest
        which = which[is_other | ((kept.counts > 0) & ((changes.counts > 1) | question.may_recur))]
    return out


def _are_gradual(changes: Changes) -> np.ndarray:
    return np.asarray((changes.stop > changes.start) & (changes.form != NO_CHANGE))


class _Working:
    """Proposes changes under each series' working model. `which` are indices into the batch."""

    def __init__(self, batch: Batch, question: Question) -> None:
        self._batch = batch
        self._question = question
        self.models = np.zeros(len(batch.weights), np.int64)  # white noise, and usual coefficients

    def proposed(
        self, which: np.ndarray, changes: Changes, replaces: bool
    ) -> tuple[Changes, np.ndarray]:
        """Return improved changes, and whether each series had a run of outliers.

        If outliers explain a change, it is dropped, they are weighed down, and the search goes on.
        """
        weights = self._batch.weights
        question = self._question
        changes = self._improved(which, changes, replaces)
        had_outliers = np.zeros(len(which), bool)
        own = np.flatnonzero(changes.counts)
        for _ in range(_MOST_STRETCHES):
            stretches = weakest_stretches(
                changes.take(own), weights, which[own], question.log_rates
            )
            is_weak = stretches.strength.min(axis=0) < question.critical
            if not is_weak.any():
                break
            weakest = stretches.strength.argmin(axis=0)[is_weak]
            own = own[is_weak]
            steps = np.arange(weights.shape[1])
            first, last = (ends[weakest, is_weak][:, None] for ends in stretches[1:])
            weights[which[own]] *= np.where((first <= steps) & (steps < last), _OUTLIER_WEIGHT, 1)
            others = changes.take(own).without(np.arange(question.room)[:, None] == weakest)
            changes.put(own, self._improved(which[own], others, replaces))
            had_outliers[own] = True
        return changes, had_outliers

    def _improved(self, which: np.ndarray, changes: Changes, replaces: bool) -> Changes:
        """Add changes, after replacing those that there are if `replaces`.

        A gradual form can swallow several jumps, and is then never undone by adding more. So where
        there is one, the search also starts afresh with sudden forms alone.
        """
        question = self._question
        if question.may_recur and not replaces:
            # A jump that fades can stand for two that undo each other, and hide their recurrence.
            question = question._replace(forms=question.forms.copy())
            question.forms["fading_cost"] = np.inf
        if replaces and len(own := np.flatnonzero(changes.counts)):
            changes = changes.copy()
            changes.put(own, self._replaced(question, which[own], changes.take(own)).changes)
        more = self._extended(question, which, changes)
        has_grown = more.changes.counts > changes.counts
        own = np.flatnonzero(has_grown & _are_gradual(more.changes).any(axis=0))
        if len(own):
            forms = question.forms.copy()
            forms["cost"][forms["longest"] > 0] = np.inf
            sudden_only = question._replace(forms=forms)
            start = self._extended(sudden_only, which[own], Changes.none(question.room, len(own)))
            sudden, criterion = self._replaced(sudden_only, which[own], start.changes)
            is_better = criterion > more.criterion[own]
            # Proposals are lenient, so a set with more of them is compared only after pruning.
            fewer = np.flatnonzero(is_better & (sudden.counts < more.changes.counts[own]))
            if len(fewer):
                series = which[own[fewer]]
                of_sudden = pruned(self._batch, question, series, sudden.take(fewer))
                of_all = pruned(self._batch, question, series, more.changes.take(own[fewer]))
                is_better[fewer] = of_sudden.criterion > of_all.criterion
            more.changes.put(own[is_better], sudden.take(np.flatnonzero(is_better)))
        if question.may_recur and not replaces:
            return self._replaced(question, which, more.changes, sizes=(2,)).changes
        if question.may_recur:  # and now one that fades may stand for the stairs after it
            fresh = self._extended(question, which, Changes.none(question.room, len(which)))
            saving = USUAL_SAVING * (more.changes.counts - fresh.changes.counts).clip(0)
            own = np.flatnonzero(fresh.criterion > more.criterion + saving)
            more.changes.put(own, fresh.changes.take(own))
        return more.changes

    def _extended(
        self, question: Question, which: np.ndarray, changes: Changes, exactly: int | None = None
    ) -> Selection:
        return extended(self._batch, question, which, self.models[which], changes, exactly)

    def _replaced(
        self,
        question: Question,
        which: np.ndarray,
        changes: Changes,
        sizes: tuple[int, ...] = (1, 2),
    ) -> Selection:
        """Replace each change, and then each two neighbours, by the best one beside the others."""
        changes, criterion = self._extended(question, which, changes, exactly=0)
        rows = np.arange(question.room)[:, None]
        for size in sizes:
            first = np.zeros(len(which), np.int64)
            while len(own := np.flatnonzero(first + size <= changes.counts)):
                before = changes.take(own)
                others = before.without((first[own] <= rows) & (rows < first[own] + size))
                after = self._extended(question, which[own], others, exactly=1)
                is_better = (after.criterion > criterion[own]) & after.changes.differ_from(before)
                is_better &= after.changes.counts > others.counts
                changes.put(own[is_better], after.changes.take(np.flatnonzero(is_better)))
                criterion[own[is_better]] = after.criterion[is_better]
                # Two that have become one may join the next as well.
                first[own] += ~is_better | (size == 1)
        return Selection(changes, criterion)
