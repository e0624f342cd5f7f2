"""The changes of many series, as a (field, change, series) array. Unused rows come last."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._tuning import BEND_SPREAD, DESIGN_PRIOR
from ..forms import FORMS
from .panel import PanelModel

# The fields. STOP is the first step at the new level. RECOVERY is the time constant, in mean steps,
# with which the slope after it fades: 0 for no such slope.
START, STOP, FORM, RECOVERY = range(4)
NEVER = 2**30
NAMES = ("none", "jump", "ramp", "season")
NONE, JUMP, RAMP, SEASON = range(4)


def no_changes(room: int, n_series: int) -> np.ndarray:
    return np.zeros((4, room, n_series), np.int64)


def counts(changes: np.ndarray) -> np.ndarray:
    return np.asarray(np.count_nonzero(changes[FORM], axis=0))


def by_count(changes: np.ndarray, among: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The series `among` those marked that have equally many changes, and those changes."""
    numbers = counts(changes)
    for number in np.unique(numbers[among]).tolist():
        series = np.flatnonzero(among & (numbers == number))
        yield series, changes[:, :number, series]


def in_order(changes: np.ndarray) -> np.ndarray:
    """The rows that put each series' changes in order of time."""
    starts = np.where(changes[FORM] == NONE, np.inf, changes[START])
    return np.argsort(starts, axis=0, kind="stable")


def recovered(since: Any, time_constant: Any) -> Any:
    """What a slope of 1 has added, which fades with that time constant."""
    return -time_constant * np.expm1(-since / time_constant)


def columns_of(changes: np.ndarray, model: PanelModel) -> tuple[np.ndarray, np.ndarray]:
    """Equation (21): two columns a change as (column, time, series), and every column's ridge.

    They are a jump or a ramp with the slope after it, if any; or the two terms of a cycle.
    """
    _, number, n_series = changes.shape
    clock = model.clock
    columns = np.zeros((number, 2, len(clock), n_series))
    ridge = np.zeros((number, 2, n_series))
    for k, (start, stop, form, recovery) in enumerate(changes.transpose(1, 0, 2)):
        columns[k, 0] = FORMS["ramp"].columns(clock, start, stop - start + 1)[..., 0]
        at = np.flatnonzero(recovery)
        since = np.maximum(clock[:, None] - clock[stop[at]], 0)
        columns[k, 1][:, at] = recovered(since, recovery[at] * model.mean_step)
        ridge[k, 0] = 1e-12
        ridge[k, 1] = (np.clip(recovery * model.mean_step, 1e-3, 1) / BEND_SPREAD) ** 2
        if len(at := np.flatnonzero(form == SEASON)):
            waves = FORMS["season"].columns(model.cycles, start[at], stop[at])
            columns[k][..., at] = waves.transpose(2, 0, 1)
            ridge[k][:, at] = DESIGN_PRIOR**2
    shared = model.ridge[:, None].repeat(n_series, axis=1)
    shape = (2 * number, len(clock), n_series)
    return columns.reshape(shape), np.vstack([shared, ridge.reshape(-1, n_series)])
