"""A prior under which states recur, against one under which each change is a surprise of its own.

It is that of a semi-Markov process whose parameters are unknown, and so are learnt from the series
as its changes go by. A series that has changed is likely to change again, in the same form, after a
similar time, and back to a level that it has had. A block design does all four.
"""

import math

import numpy as np

from .._jit import routine

USUAL_SAVING = 2.5  # of a change's cost, in log likelihood, among several that are alike
_EVENNESS = (1.0, 1.0, 4.0, 16.0, 64.0)  # shapes of the gamma law of a state's duration
BRIEF = 5  # steps, that a change may take without further cost
_DURATION_COST = 8.0  # in log likelihood, for each factor of e beyond that
_RETURN = 0.5  # the chance that a change leads to a level that the series has had

# A change during backward elimination.
CANDIDATE = np.dtype(
    [
        ("first", np.int64),  # of its columns
        ("last", np.int64),  # one past the last of them
        ("cost", float),
        ("margin", float),
        ("middle", float),  # step
        ("duration", float),
        ("size", float),
        ("variance", float),  # of the size
        ("form", np.int64),
        ("log_share", float),  # of its form's prior odds
        ("is_in", bool),
    ],
    align=True,
)


@routine
def log_prior_odds(candidates: np.ndarray, without: int) -> float:
    """Return the log of how much likelier the changes are than if each were independent.

    They are the `candidates` that are in, but for the one whose index is `without`.
    """
    odds = span = log_lengths = 0.0
    count = 0
    previous = -1
    for k in range(len(candidates)):
        one = candidates[k]
        if not one["is_in"] or k == without:
            continue
        # Go back through the earlier levels, and count the changes of this form on the way.
        alike = 0
        gap = one["size"]
        variance = one["variance"]
        density = 0.0
        for other in range(k - 1, -1, -1):
            if candidates[other]["is_in"] and other != without:
                alike += candidates[other]["form"] == one["form"]
                gap += candidates[other]["size"]
                spread = variance + candidates[other]["variance"]
                size = abs(one["size"])
                spread += (size / 20) ** 2
                density += 2 * size / math.sqrt(spread) * math.exp(-gap * gap / (2 * spread))
        odds += math.log(1 + alike * math.exp(-one["log_share"]))  # for the count and the forms
        if alike:  # or a chain of long ramps could follow any smooth noise
            odds -= _DURATION_COST * math.log(max(one["duration"] / BRIEF, 1))
        if count:
            odds += math.log(1 - _RETURN + _RETURN * density / count)
            length = max(one["middle"] - candidates[previous]["middle"], 0.5)
            span += length
            log_lengths += math.log(length)
        count = count + 1
        previous = k
    if count < 3:
        return odds
    # Given their sum, gamma durations have a Dirichlet law, which is flat for a shape of 1.
    n_lengths = count - 1
    total = 0.0
    for shape in _EVENNESS:
        log = (
            math.lgamma(shape * n_lengths) - n_lengths * math.lgamma(shape) - math.lgamma(n_lengths)
        )
        total += math.exp(min(log + (shape - 1) * (log_lengths - n_lengths * math.log(span)), 700))
    return odds + math.log(total / len(_EVENNESS))
