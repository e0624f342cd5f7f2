"""The other explanation of a short segment or a dip: that its values are outliers."""

import math
from typing import NamedTuple

import numpy as np

from .._jit import kernel, summation
from ..forms import NO_CHANGE
from .changes import Changes
from .priors import form_shapes

_LONGEST_RUN = 24  # values. If most of so many lie far off, they are a segment and not outliers


class OutlierRuns(NamedTuple):
    """The stretch on which each change rests. Each array is (change, series)."""

    strength: np.ndarray  # -log10 of the chance that outliers make it; infinite in an unused row
    first: np.ndarray  # step
    last: np.ndarray  # one past its last step


def weakest_stretches(
    changes: Changes, weights: np.ndarray, which: np.ndarray, log_rates: np.ndarray
) -> OutlierRuns:
    """Return each change's own stretch if it heals, or else the weaker of the segments beside it.

    Args:
        weights: (series, step), with 0 in gaps.
        which: The rows of `weights` to which the changes belong.
        log_rates: Of each step's chance of an outlier.
    """
    shape = changes.form.shape
    out = OutlierRuns(np.full(shape, np.inf), np.zeros(shape, np.int64), np.zeros(shape, np.int64))
    _find_stretches(changes, form_shapes(), weights, which, log_rates, out)
    return out


@kernel
def _find_stretches(
    changes: Changes,
    forms: np.ndarray,
    weights: np.ndarray,
    which: np.ndarray,
    log_rates: np.ndarray,
    out: OutlierRuns,
) -> None:
    for j in range(len(which)):
        for k in range(len(changes.form)):
            if changes.form[k, j] == NO_CHANGE:
                break
            form = forms[changes.form[k, j]]
            start = changes.start[k, j]
            stop = changes.stop[k, j]
            first, last = 0, len(log_rates)
            for row in range(len(changes.form)):
                other = forms[changes.form[row, j]]
                is_lasting = changes.form[row, j] != NO_CHANGE and not other["heals"]
                if is_lasting and other["is_seasonal"] == form["is_seasonal"]:
                    first = changes.start[row, j] if row < k else first
                    last = min(last, changes.start[row, j]) if row > k else last
            if form["heals"]:
                first, last = start, stop
            for ends in ((start, last), (first, stop)):
                strength = _strength_against(weights[which[j]], log_rates, ends[0], ends[1])
                if strength < out.strength[k, j]:
                    out.strength[k, j] = strength
                    out.first[k, j], out.last[k, j] = ends


@summation
def _strength_against(weights: np.ndarray, log_rates: np.ndarray, first: int, last: int) -> float:
    """Return -log10 of the chance that outliers make such a stretch, anywhere in the series.

    The running median follows a stretch if most of its values are outliers, and at least three,
    or two at an end. Values on noisy dates, whose log rate is 0, show nothing either way.
    """
    n_before = n_after = n_values = size = 0
    total = 0.0
    for t in range(len(weights)):
        is_seen = weights[t] > 0
        is_telling = is_seen & (first <= t) & (t < last) & (log_rates[t] < 0)
        n_values += is_seen
        n_before += is_seen & (t < first)
        n_after += is_seen & (t >= last)
        size += is_telling
        total += log_rates[t] * is_telling
    if size > _LONGEST_RUN:
        return np.inf
    is_at_end = n_before == 0 or n_after == 0
    most = min(max(size // 2 + 1, 2 if is_at_end else 3), size)
    ways = math.lgamma(size + 1) - math.lgamma(most + 1) - math.lgamma(size - most + 1)
    places = 2 if is_at_end else n_values
    return (-most * total / max(size, 1) - ways - math.log(places)) / math.log(10)
