"""A watch that was built again from the archive takes over the ledger of the one before it."""

from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .dataset import as_watch, frame_of, grid_shape, labels_of, sample_of, state_of
from .ledger import ledger_of, provisional_rows, read_rows, row_map, spread, with_ledger
from .state import Kind, Rows
from .timeline import steps_among


def dates_on_record(watch: xr.Dataset) -> np.ndarray:
    """Return the labels to which its alerts refer. The archive may no longer have them."""
    rows = Rows.joined([read_rows(ledger_of(watch)), provisional_rows(watch)])
    steps = np.unique([rows.before, rows.onset, rows.step])
    return labels_of(watch)[steps[steps >= 0]]


def with_ledger_of(old: xr.Dataset, rebuilt: xr.Dataset) -> xr.Dataset:
    """Return `rebuilt` with all of the `old` ledger, and only those of its own alerts that are new.

    It must have the old `dates_on_record`, and the old series first along each dimension.
    """
    update = old.attrs["updates"] + 1
    earlier = _renumbered(read_rows(ledger_of(old)), old, rebuilt)
    pending = _renumbered(provisional_rows(old), old, rebuilt)
    found = read_rows(ledger_of(rebuilt))
    raised = provisional_rows(rebuilt)
    added = Rows.joined(
        [
            rows.take(~_overlap(rows, earlier.take(earlier.kind == kind)))
            for kind in (Kind.CONFIRMED, Kind.STOPPED, Kind.STUCK)
            for rows in [found.take(found.kind == kind)]
        ]
    )
    lapsed = pending.take(~_overlap(pending, Rows.joined([added, raised])))
    withdrawn = lapsed._replace(
        kind=np.full_like(lapsed.kind, Kind.WITHDRAWN),
        size=lapsed.size * np.nan,
        level=lapsed.level * np.nan,
        log_odds=lapsed.log_odds * np.nan,
    )
    added = Rows.joined([added, withdrawn])
    added.update[:] = update

    # An alert that was provisional before is not raised again.
    raised.update[:] = np.where(_overlap(raised, pending), old.attrs["updates"], update)
    state = state_of(rebuilt)
    state["raised_in"] = spread(raised.update, _one_a_series(raised, state["last"]), 0)
    every = Rows.joined([earlier, added])
    state |= _latest(every.take(every.kind == Kind.CONFIRMED), state["last"])
    frame = with_ledger(frame_of(rebuilt).assign_attrs(updates=update), earlier, added)
    return as_watch(frame, state, sample_of(rebuilt))


def _renumbered(rows: Rows, old: xr.Dataset, rebuilt: xr.Dataset) -> Rows:
    steps = np.append(steps_among(labels_of(rebuilt), labels_of(old)), -1).astype(np.int32)
    indices = np.unravel_index(rows.series, grid_shape(old))
    return rows._replace(
        series=np.ravel_multi_index(indices, grid_shape(rebuilt)),
        before=steps[rows.before],
        onset=steps[rows.onset],
        step=steps[rows.step],
    )


def _overlap(rows: Rows, others: Rows) -> np.ndarray:
    """Return which rows are the same event as another: in one series, with steps in common."""
    ours, theirs = (
        pd.DataFrame({"series": r.series, "onset": r.onset, "step": r.step}) for r in (rows, others)
    )
    pairs = ours.reset_index().merge(theirs, on="series", suffixes=("", "_other"))
    is_same = (pairs["onset"] <= pairs["step_other"]) & (pairs["onset_other"] <= pairs["step"])
    return np.isin(np.arange(len(ours)), pairs["index"][is_same])


def _one_a_series(rows: Rows, like: Any) -> Any:
    indices = list(np.unravel_index(rows.series, like.shape))
    chunks = like.chunks if isinstance(like, da.Array) else None
    return row_map(indices, np.zeros(len(rows.series), int), like.shape, chunks)[0]


def _latest(confirmed: Rows, like: Any) -> dict[str, Any]:
    """Return the fields of the state that repeat what the ledger says of each series."""
    confirmed = confirmed.take(np.lexsort((-confirmed.step, confirmed.series)))
    _, first, counts = np.unique(confirmed.series, return_index=True, return_counts=True)
    latest = confirmed.take(first)
    numbers = _one_a_series(latest, like)
    size = spread(latest.size, numbers, 0)
    return {
        "alerts_confirmed": spread(counts.astype(np.int16), numbers, 0),
        "confirmed_onset": spread(latest.onset, numbers, -1),
        "confirmed_step": spread(latest.step, numbers, -1),
        "confirmed_size": size.rechunk({0: -1}) if isinstance(size, da.Array) else size,
        "confirmed_odds": spread(latest.log_odds, numbers, 0),
    }
