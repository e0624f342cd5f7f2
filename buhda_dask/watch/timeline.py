"""Where new dates fall among a watch's: the same, between two, after all, or far ahead."""

import numpy as np
import pandas as pd

from .._errors import InputError
from .._tuning import IDLE_STEPS
from ..inputs import times
from ..inputs.steps import OVERPASS, are_overpasses

_CLOCK_ERROR = np.timedelta64(2, "D")  # time zones, and a composite that is dated at its end


def _keys(known: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return both as values that can be sorted. Text that names no date goes by its arrival."""
    ours, theirs = times.comparable(known), times.comparable(labels)
    if ours is None:
        codes = pd.factorize(np.concatenate([known, labels.astype(object)]))[0]
        return codes[: len(known)], codes[len(known) :]
    kinds = {"M": "M", "m": "m", "O": "O"}
    if theirs is None or kinds.get(ours.dtype.kind) != kinds.get(theirs.dtype.kind):
        raise InputError(
            f"the new times, as {times.spelled(labels[0])}, are of another kind than the watch's, "
            f"as {times.spelled(known[-1])}"
        )
    common = np.result_type(ours, theirs)
    return ours.astype(common), theirs.astype(common)


def spans_among(known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return (2, label): the `known` steps from the first up to the second are of that date.

    The tiles of one overpass are of one date. Nothing can be placed before the first known date,
    from which the season is counted, so such a label's span is -1 to -1.
    """
    ours, theirs = _keys(known, labels)
    earliest = latest = theirs
    if are_overpasses(ours):
        earliest, latest = theirs - OVERPASS, theirs + OVERPASS
    spans = np.array([ours.searchsorted(earliest), ours.searchsorted(latest, side="right")])
    return np.where(theirs < ours[0], -1, spans)


def steps_among(known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the first `known` step with each label, or -1."""
    ours, theirs = _keys(known, labels)
    steps = ours.searchsorted(theirs).clip(max=len(ours) - 1)
    return np.where(ours[steps] == theirs, steps, -1)


def order_of(known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the order of the labels in time. Equal ones stay as they are."""
    return np.argsort(_keys(known, labels)[1], kind="stable")


def merged(known: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `known` labels with the new ones in their places, and each known one's step."""
    new = labels[steps_among(known, labels) < 0]
    if not len(new):
        return known, np.arange(len(known))
    ours, theirs = _keys(known, new)
    theirs, first = np.unique(theirs, return_index=True)
    order = np.argsort(np.concatenate([ours, theirs]), kind="stable")
    return np.concatenate([known, new[first]])[order], np.argsort(order)[: len(known)]


def salts_of(labels: np.ndarray) -> np.ndarray:
    """Return a number for each label, the same whatever type or unit it is stored in."""
    if labels.dtype.kind in "Mm":
        plain = labels.astype(f"{labels.dtype.kind}8[us]").astype(np.int64)
    elif labels.dtype.kind in "iuf":
        plain = labels.astype(np.float64)
    else:
        plain = labels.astype(str).astype(object)
    return np.asarray(pd.util.hash_array(plain))


def are_far_ahead(known: np.ndarray, labels: np.ndarray, in_future: bool = False) -> np.ndarray:
    """Return which labels are likelier to be mistakes than dates after a pause.

    A series that took such a date would pass over every true one before it. It follows a pause far
    longer than any before, and either lies in the future, or stands alone and further ahead
    than the whole record is long. With `in_future`, only the first reason counts.
    """
    if times.comparable(known) is None or not len(labels):
        return np.zeros(len(labels), bool)
    ours, theirs = _keys(known, labels)
    ours = np.unique(ours)
    later = np.unique(theirs[theirs > ours[-1]])
    gaps = np.diff(ours)
    reach = max(2 * gaps.max(), IDLE_STEPS * np.sort(gaps)[len(gaps) // 2])
    before = np.append(ours[-1], later)[:-1]
    is_doubtful = np.zeros(len(later), bool)
    if not in_future:
        is_doubtful = later - before > before - ours[0]
        is_doubtful[:-1] &= np.diff(later) > reach
    if ours.dtype.kind == "M":
        today = np.datetime64("now") + _CLOCK_ERROR
        is_doubtful |= (later > today) & (before <= today)
    wrong = later[is_doubtful & (later - before > reach)]
    return np.asarray(theirs >= wrong[0]) if len(wrong) else np.zeros(len(labels), bool)
