"""Steps that are not dates of their own: repeats of one scene, and volumes to leave out.

They become gaps, so that positions still count the input's steps.
"""

from dataclasses import replace

import dask.array as da
import numpy as np

from .._errors import warn
from ..stats.settings import FEWEST_STEPS
from . import times
from .panel import Panel

OVERPASS = np.timedelta64(10, "m")  # a satellite crosses any scene within this
_ORBIT = np.timedelta64(90, "m")  # and is not back before this


def _pass_starts(dates: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.append(True, np.diff(dates) > OVERPASS))


def are_overpasses(values: np.ndarray) -> bool:
    """Whether sorted labels are dates that come in brief runs, an orbit or more apart."""
    if values.dtype.kind != "M" or len(passes := _pass_starts(values)) < FEWEST_STEPS:
        return False
    lasts = np.append(passes[1:], len(values)) - 1
    is_brief = (values[lasts] - values[passes] <= OVERPASS).all()
    return bool(is_brief and np.median(np.diff(values[passes])) >= _ORBIT)


def date_starts(labels: np.ndarray) -> np.ndarray:
    """The first step of each time, or of each overpass."""
    values = times.comparable(labels)
    if values is None:
        return np.arange(len(labels))
    if are_overpasses(values):
        return _pass_starts(values)
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    return starts if len(starts) >= FEWEST_STEPS else np.arange(len(labels))


def one_step_a_date(panel: Panel, left_out: np.ndarray) -> Panel:
    """Each date's mean goes to its first step. The steps `left_out` count for nothing."""
    n_steps = len(panel.labels)
    starts = date_starts(panel.labels)
    if len(starts) == n_steps and not len(left_out):
        return panel
    if len(starts) < n_steps:
        warn(
            f"{n_steps} steps hold only {len(starts)} dates: the values of one time or one "
            "overpass were averaged, and count as one"
        )
    # 0 for a step that repeats a date, 1 for a date's first; and 2 more if it is left out.
    steps = np.arange(n_steps)
    values = panel.array.data
    roles = (np.isin(steps, starts) + 2 * np.isin(steps, left_out)).reshape(
        -1, *(1,) * (values.ndim - 1)
    )
    if isinstance(values, da.Array):
        cuts = np.union1d(np.intersect1d(np.cumsum(values.chunks[0]), starts), [0, n_steps])
        if len(cuts) < len(values.chunks[0]) / 2:
            cuts = np.append(starts, n_steps)
        values = values.rechunk({0: tuple(np.diff(cuts).tolist())})
        lazy = da.from_array(roles, (values.chunks[0], *roles.shape[1:]))
        merged = da.map_blocks(
            _merged, values, lazy, dtype=np.result_type(values.dtype, np.float32)
        )
    else:
        merged = _merged(values, roles)
    return replace(panel, array=panel.array.copy(deep=False, data=merged))


def _merged(values: np.ndarray, roles: np.ndarray) -> np.ndarray:
    out = values.astype(np.result_type(values.dtype, np.float32))
    out[roles.ravel() >= 2] = np.nan
    edges = np.append(np.flatnonzero(roles.ravel() % 2), len(out))
    for k in np.flatnonzero(np.diff(edges) > 1):
        repeats = out[edges[k] : edges[k + 1]]
        seen = np.isfinite(repeats)
        with np.errstate(invalid="ignore"):
            mean = np.where(seen, repeats, 0).sum(axis=0, dtype=np.float64) / seen.sum(axis=0)
        repeats[0] = mean
        repeats[1:] = np.nan
    return out
