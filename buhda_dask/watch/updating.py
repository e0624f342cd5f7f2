"""`update`: a watch after new images."""

import math
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from ..engine.source import (
    Array,
    Work,
    flat_indices,
    lazy_view,
    regions,
    task_name,
    without_mask,
)
from ..inputs.inspection import note_gaps
from ..pipeline.maps import lazy_layer
from .arrivals import Arrival, Compute
from .confounds import Coding
from .dataset import (
    BAND,
    as_watch,
    calendar_of,
    frame_of,
    labels_of,
    rule_of,
    sample_of,
    state_of,
    times_of,
)
from .dates import with_their_noise
from .filtering import advanced, vague_state
from .grid import on_grid
from .ledger import ledger_of, renumbered, with_ledger
from .receipts import Receipts
from .state import STEPS, Dates, Rows, Rule, State
from .timeline import merged, order_of, spans_among, steps_among

_KEPT_BYTES = 2**28  # a lazy state up to this size is kept, once it has been computed


class _Step(NamedTuple):
    """All that a block needs beside its state and its values."""

    dates: Dates
    rule: Rule
    new_steps: np.ndarray  # the step that each earlier step has become


def has_news(watch: xr.Dataset, arrivals: list[Arrival]) -> bool:
    """Whether any brings a value that a series will take, or a date after the watch's last."""
    known = labels_of(watch)
    return any(
        arrival.tally.has_news.any() or _are_later(known, arrival.delivery.labels).any()
        for arrival in arrivals
    )


def _are_later(known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.asarray(spans_among(known, labels)[0] == len(known))


def updated(
    watch: xr.Dataset, arrivals: list[Arrival], compute: Compute, *more_dates: np.ndarray
) -> xr.Dataset:
    """Return the next watch. Its ledger is computed at once, and a large state is left lazy."""
    frame, new_steps = _with_dates(watch, arrivals, more_dates)
    known = labels_of(frame)
    receipts = Receipts.of(watch).moved(new_steps, len(known))
    for arrival in arrivals:
        receipts = receipts.after(arrival.tally, steps_among(known, arrival.delivery.labels))
    frame = frame.assign(receipts.variables(frame.attrs["dim"]))

    news = [a.take(a.tally.has_news) for a in arrivals if a.tally.has_news.any()]
    values, sample_values, labels, confounds = in_order(watch, news)
    coding = Coding.of(watch).with_levels_of(confounds) if news else Coding.of(watch)
    frame.attrs |= coding.attributes | {"updates": watch.attrs["updates"] + 1}
    frame.attrs["history_end"] = int(new_steps[watch.attrs["history_end"]])
    steps = steps_among(known, labels) if news else np.empty(0, int)
    columns = coding.columns(confounds) if news else np.empty((0, len(coding.terms)))
    dates = calendar_of(watch).dates(times_of(frame), steps, columns)
    dates = dates._replace(
        bound=spans_among(known, labels)[0] if news else steps,
        # A date may be there before its values are. Only other series can show that it is due.
        present=int(np.flatnonzero(receipts.counts).max(initial=0))
        if watch["status"].size > 1
        else len(known) - 1,
        update=int(frame.attrs["updates"]),
    )
    step = _Step(dates, rule_of(watch), new_steps)
    dates, sample = with_their_noise(
        _brought_up(sample_of(watch), step), sample_values, dates, step.rule
    )
    state, rows, gaps = _advanced(state_of(watch), values, step._replace(dates=dates), compute)
    note_gaps(int(gaps[0]), int(gaps[1]))
    ledger = ledger_of(watch)
    if new_steps[-1] >= len(new_steps):
        move = partial(_moved, new_steps=new_steps)
        moved = {n: renumbered(getattr(ledger, n), move) for n in ("before", "onset", "step")}
        ledger = ledger._replace(**moved)
    return as_watch(with_ledger(frame, ledger, rows), state, sample)


def _with_dates(
    watch: xr.Dataset, arrivals: list[Arrival], more_dates: tuple[np.ndarray, ...]
) -> tuple[xr.Dataset, np.ndarray]:
    """Return the frame with the new dates in their places, and each earlier date's step in it.

    A date among the earlier ones is added only if some series takes a value at it.
    """
    dim = watch.attrs["dim"]
    name = watch.attrs["time_coordinate"]
    known = labels_of(watch)
    labels = known
    new_steps = np.arange(len(known))
    added = [
        a.delivery.labels[a.tally.has_news | _are_later(known, a.delivery.labels)] for a in arrivals
    ]
    added += more_dates
    if sum(map(len, added)):
        labels, new_steps = merged(known, np.concatenate(added))
    time = xr.Variable(dim, labels, watch[name].attrs)
    return frame_of(watch).drop_dims(dim).assign_coords({name: time}), new_steps


def in_order(
    watch: xr.Dataset, news: list[Arrival]
) -> tuple[Array, np.ndarray, np.ndarray, pd.DataFrame]:
    """Return the values, the sample's values, the labels and the confounds of all the images."""
    if not news:
        leading = (0, watch.sizes[BAND])
        values = np.empty((*leading, *state_of(watch)["last"].shape))
        sample = np.empty((*leading, watch.sizes["sample"]))
        return values, sample, labels_of(watch)[:0], pd.DataFrame()
    labels = np.concatenate([arrival.delivery.labels for arrival in news])
    order = order_of(labels_of(watch), labels)
    parts = [on_grid(arrival.delivery.array, watch) for arrival in news]
    like = state_of(watch)["last"]
    if len(parts) > 1 and isinstance(like, da.Array):  # else Dask would cut at every tile's edges
        parts = [da.asarray(part).rechunk((-1, -1, *like.chunks)) for part in parts]
    joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
    tables = [a.delivery.confounds for a in news]
    confounds = pd.concat([table.set_axis(range(table.shape[1]), axis=1) for table in tables])
    return (
        joined if (np.diff(order) == 1).all() else joined[order],
        np.concatenate([arrival.sample for arrival in news])[order],
        labels[order],
        confounds.iloc[order],
    )


def _moved(steps: np.ndarray, new_steps: np.ndarray) -> np.ndarray:
    return np.asarray(np.append(new_steps, -1).astype(steps.dtype)[steps])


def _brought_up(state: State, step: _Step) -> State:
    """Return the state with its steps renumbered, and a term for each new level of a confound."""
    if step.new_steps[-1] >= len(step.new_steps):
        state = state._replace(**{n: _moved(getattr(state, n), step.new_steps) for n in STEPS})
    n_bands, n_terms, n_series = state.terms.shape
    if step.dates.basis.shape[1] == n_terms:
        return state
    wider = vague_state(n_bands, step.dates.basis.shape[1], n_series)
    wider.terms[:, :n_terms] = state.terms
    wider.imprint[:n_terms] = state.imprint
    wider.covariance[: len(state.covariance)] = state.covariance
    return state._replace(terms=wider.terms, imprint=wider.imprint, covariance=wider.covariance)


def _of_block(
    values: np.ndarray,
    parts: list[np.ndarray],
    part: tuple[slice, ...],
    shape: tuple[int, ...],
    step: _Step,
) -> dict[str, Any]:
    """Return the state's fields, with flattened series, and a "report" of its rows and gaps."""
    width = math.prod(values.shape[2:])
    state = State(*(field.reshape(*field.shape[: -len(shape)], width) for field in parts))
    images = without_mask(values).reshape(*values.shape[:2], width)
    after = advanced(_brought_up(state, step), images, step.dates, step.rule)
    rows = after.rows._replace(series=flat_indices(part, shape)[after.rows.series])
    return after.state._asdict() | {"report": (rows, after.gaps)}


def _report_of(block: dict[str, Any]) -> tuple[Rows, Any]:
    return block["report"]  # type: ignore[no-any-return]


def _advanced(
    state: dict[str, Array], values: Array, step: _Step, compute: Compute
) -> tuple[dict[str, Array], Rows, Any]:
    """Return the next state, lazy if this one or the values are; its rows; and its gaps."""
    shape = values.shape[2:]
    of_block = partial(_of_block, shape=shape, step=step)
    blank = State.blank(values.shape[1], step.dates.basis.shape[1], 0)._asdict()
    shapes = {name: (*like.shape[:-1], *shape) for name, like in blank.items()}
    lazy = [array for array in (state["terms"], values) if isinstance(array, da.Array)]
    if not lazy:
        whole = tuple(slice(0, size) for size in shape)
        after = of_block(np.asarray(values), list(map(np.asarray, state.values())), whole)
        rows, gaps = after["report"]
        return {name: after[name].reshape(shapes[name]) for name in blank}, rows, gaps

    chunks = lazy[0].chunks[-len(shape) :]
    inputs = [
        da.asarray(x).rechunk((*(-1,) * (x.ndim - len(shape)), *chunks))
        for x in (values, *state.values())
    ]
    name = task_name("update")
    layer: dict[Any, Task] = {}
    for at, part in regions(chunks):
        first, *rest = (TaskRef((x.name, *(0,) * (x.ndim - len(shape)), *at)) for x in inputs)
        layer[name, *at] = Task((name, *at), partial(of_block, part=part), first, List(*rest))
    work = Work(HighLevelGraph.from_collections(name, layer, inputs), list(layer))
    arrays: dict[str, Array]
    if sum(array.nbytes for array in state.values()) > _KEPT_BYTES:
        reports = compute(_gathering(work, _report_of))
        arrays = {field: lazy_layer(work, field, like, chunks) for field, like in blank.items()}
    else:
        blocks = compute(_gathering(work, dict))
        reports = list(map(_report_of, blocks))
        arrays = {field: _assembled(blocks, field, shapes[field], chunks) for field in blank}
    return arrays, Rows.joined([rows for rows, _ in reports]), sum(n for _, n in reports)


def _gathering(work: Work, pick: Any) -> Delayed:
    """Return a list of what `pick` makes of each block's answer."""
    name = task_name("gather")
    layer: dict[Any, Task] = {
        (name, k): Task((name, k), pick, TaskRef(key)) for k, key in enumerate(work.keys)
    }
    layer[name] = Task(name, list, List(*map(TaskRef, layer)))
    return Delayed(name, work.then(name, layer, [name]).graph)


def _assembled(blocks: list[dict[str, Any]], field: str, shape: Any, chunks: Any) -> da.Array:
    whole: Any = np.empty(shape, blocks[0][field].dtype)
    for (_, part), block in zip(regions(chunks), blocks, strict=True):
        whole[..., *part] = block[field].reshape(whole[..., *part].shape)
    leading = shape[: -len(chunks)]
    return lazy_view(whole, da.core.normalize_chunks((*leading, *map(max, chunks)), shape))
