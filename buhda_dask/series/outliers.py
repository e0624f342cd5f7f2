"""The other explanation of a short segment or a dip: that its values are outliers."""

import math

import numpy as np

from .._jit import helper, subroutine
from .changes import Change
from .priors import FormTable


@helper
def _evidence_against(log_rates: np.ndarray, first: int, last: int) -> float:
    """Return -log of the chance that outliers make such a stretch, anywhere in the series.

    The running median follows a stretch if most of its values are outliers, and at least three,
    or two at an end. Values on noisy dates, whose log rate is 0, show nothing either way.
    """
    size, total = 0, 0.0
    for i in range(first, last):
        size += log_rates[i] < 0
        total += log_rates[i]
    is_at_end = first == 0 or last == len(log_rates)
    most = min(max(size // 2 + 1, 2 if is_at_end else 3), size)
    ways = math.lgamma(size + 1) - math.lgamma(most + 1) - math.lgamma(size - most + 1)
    return -most * total / max(size, 1) - ways - math.log(2 if is_at_end else len(log_rates))


@subroutine
def weakest_stretch(
    changes: list[Change], k: int, forms: FormTable, log_rates: np.ndarray
) -> tuple[float, int, int]:
    """Return the stretch on which change `k` rests, and the evidence that it is not outliers.

    `log_rates` has the log of each value's chance of being an outlier. The result is the evidence
    as a strength, and the stretch's first value and the one after its last.
    """
    change = changes[k]
    first, last = 0, len(log_rates)
    for other in range(len(changes)):
        form = changes[other].form
        if forms.is_seasonal[form] == forms.is_seasonal[change.form] and not forms.heals[form]:
            first = changes[other].start if other < k else first
            last = min(last, changes[other].start) if other > k else last
    if forms.heals[change.form]:
        evidence = _evidence_against(log_rates, change.start, change.stop)
        return evidence / math.log(10), change.start, change.stop
    before = _evidence_against(log_rates, first, change.stop)
    after = _evidence_against(log_rates, change.start, last)
    if before < after:
        return before / math.log(10), first, change.stop
    return after / math.log(10), change.start, last
