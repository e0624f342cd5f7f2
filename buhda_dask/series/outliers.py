"""The other explanation of a short segment or a dip: that its values are outliers."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..forms import NO_CHANGE
from .changes import Changes
from .priors import form_shapes


class Stretches(NamedTuple):
    """The stretch on which each change rests. Each array is (change, series)."""

    strength: np.ndarray  # -log10 of the chance that outliers make it; infinite in an unused row
    first: np.ndarray  # step
    last: np.ndarray  # one past its last step


def weakest_stretches(changes: Changes, seen: np.ndarray, log_rates: np.ndarray) -> Stretches:
    """Return each change's own stretch if it heals, or else the weaker of the segments beside it.

    `seen` is (series, step), and `log_rates` the log of each step's chance of an outlier.
    """
    forms = form_shapes()[changes.form]
    is_lasting = (changes.form != NO_CHANGE) & ~forms["heals"]
    first, last = np.zeros_like(changes.start), np.full_like(changes.start, seen.shape[1])
    for row in range(len(first)):
        is_edge = is_lasting[row] & (forms["is_seasonal"] == forms["is_seasonal"][row])
        first[row + 1 :] = np.where(is_edge, changes.start[row], first)[row + 1 :]
        last[:row] = np.where(is_edge, np.minimum(last, changes.start[row]), last)[:row]
    firsts = np.where(forms["heals"], changes.start, [first, changes.start])
    lasts = np.where(forms["heals"], changes.stop, [changes.stop, last])
    evidence = _evidence_against(seen, log_rates, firsts, lasts)
    is_before = evidence[0] < evidence[1]
    strength = np.where(changes.form == NO_CHANGE, np.inf, evidence.min(axis=0) / math.log(10))
    return Stretches(strength, np.where(is_before, *firsts), np.where(is_before, *lasts))


def _evidence_against(
    seen: np.ndarray, log_rates: np.ndarray, first: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """Return -log of the chance that outliers make such a stretch, anywhere in the series.

    The running median follows a stretch if most of its values are outliers, and at least three,
    or two at an end. Values on noisy dates, whose log rate is 0, show nothing either way.
    """
    series = np.arange(len(seen))
    sums = np.zeros((2, len(seen), seen.shape[1] + 1), np.float32)
    np.cumsum([seen & (log_rates < 0), seen * log_rates.astype("f4")], axis=-1, out=sums[..., 1:])
    size, total = (sums[:, series, np.maximum(first, last)] - sums[:, series, first]).astype(float)
    is_at_end = (first <= seen.argmax(axis=1)) | (
        last >= seen.shape[1] - seen[:, ::-1].argmax(axis=1)
    )
    most = np.minimum(np.maximum(size // 2 + 1, np.where(is_at_end, 2, 3)), size)
    ways = gammaln(size + 1) - gammaln(most + 1) - gammaln(size - most + 1)
    places = np.where(is_at_end, 2, np.count_nonzero(seen, axis=1))
    return np.asarray(-most * total / np.maximum(size, 1) - ways - np.log(places))
