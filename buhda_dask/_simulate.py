"""`simulate`: Gaussian panels with known changes, the same values whatever the chunks."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Task
from numpy.typing import DTypeLike
from scipy.special import ndtri

from ._errors import InputError, listed
from ._jit import kernel
from ._scenarios import SCENARIOS
from ._scenes import SCENES
from .engine.source import flat_indices, regions, task_name
from .inputs.options import whole_number

_DIMS = {1: (), 2: ("series",), 3: ("y", "x"), 4: ("z", "y", "x")}


class _Step(NamedTuple):
    position: int
    size: float
    where: tuple[range | np.ndarray, ...]  # along each series dimension


def simulate(
    scenario: str | None = None,
    *,
    shape: Sequence[int] | None = None,
    changes: Sequence[int] | None = None,
    size: float | Sequence[float] | None = None,
    share: float | Sequence[float] | None = None,
    chunks: int | str | tuple[Any, ...] | Mapping[str, int] | None = None,
    dtype: DTypeLike | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """Make a panel of unit Gaussian noise, with its true changes in ``attrs["positions"]``.

    Parameters
    ----------
    scenario : str, optional
        One of the paper's 17, such as ``"HD-mixed"``, in place of the next four. Or a scene, which
        takes ``shape``: ``"forest"``, with each pixel's ``true_position`` (-1 for none), or
        ``"blocks"``, an fMRI scan with its ``active`` voxels.
    shape : (time, series…)
        By default (200, 64, 64). The steps are days from 1 January 2020.
    changes : positions
        By default three, evenly spaced.
    size : float, or one a change
        The jump in each series that changes. By default 1.5, up and down by turns.
    share : float, or one a change
        The share of the series that change, a box placed at random. By default 0.1.
    chunks : as for Dask, or a dict by dimension, optional
        Makes the panel lazy.
    dtype : float32 or float64
        By default float64 for a scenario, and float32 otherwise.
    seed : int

    Returns
    -------
    xarray.DataArray
        With ``time`` first.

    Examples
    --------
    >>> simulate("forest", shape=(92, 32, 32)).dims
    ('time', 'y', 'x')
    """
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    if isinstance(scenario, str) and scenario in SCENES:
        scene, usual = SCENES[scenario]
        if any(x is not None for x in (changes, size, share)) or len(shape or usual) != len(usual):
            raise InputError(f"{scenario!r} takes only a shape, such as {usual}")
        sizes = tuple(whole_number("each size in shape", n, 2) for n in shape or usual)
        panel = scene(rng, sizes).astype(dtype or np.float32)
        return panel if chunks is None else panel.chunk(chunks)
    if scenario is None:
        shape = tuple(whole_number("each size in shape", n, 1) for n in shape or (200, 64, 64))
        steps = _boxes(rng, shape, changes, size, share)
    elif any(option is not None for option in (shape, changes, size, share)):
        raise InputError("a scenario fixes shape, changes, size and share: give it alone")
    else:
        shape, steps = _scenario(rng, scenario)
    dtype = np.dtype(dtype or (np.float32 if scenario is None else np.float64))
    if dtype not in (np.float32, np.float64):
        raise InputError(f"dtype must be float32 or float64, not {dtype}")
    dims = ("time", *_DIMS.get(len(shape), [f"dim_{i}" for i in range(1, len(shape))]))
    make = partial(_values, shape=shape, steps=steps, key=int(rng.integers(2**63)), dtype=dtype)
    if chunks is None:
        values: Any = make(tuple(slice(0, n) for n in shape))
    else:
        if isinstance(chunks, Mapping):
            if not set(chunks) <= set(dims):
                raise InputError(f"chunks must name dimensions among {listed(dims)}")
            chunks = tuple(chunks.get(dim, -1) for dim in dims)
        sizes = da.core.normalize_chunks(chunks, shape, dtype=dtype)
        name = task_name("simulate")
        graph = {(name, *at): Task((name, *at), partial(make, part)) for at, part in regions(sizes)}
        values = da.Array(graph, name, sizes, dtype)
    time = np.arange(shape[0])
    days = (np.datetime64("2020-01-01") + time).astype("datetime64[s]")
    coords = {"time": days if scenario is None and shape[0] <= 50_000 else time}
    attrs = {"positions": [step.position for step in steps]}
    return xr.DataArray(values, coords, dims, "values", attrs)


def _scenario(rng: np.random.Generator, name: str) -> tuple[tuple[int, int], list[_Step]]:
    if not isinstance(name, str) or name not in SCENARIOS:
        choices = listed([*SCENES, *SCENARIOS], 19)
        raise InputError(f"there is no scenario {name!r}: give shape=, or one of {choices}")
    known = SCENARIOS[name]
    steps = [
        _Step(
            position,
            rng.choice([-1, 1]) * norm / math.sqrt(count),
            (rng.choice(known.n_series, count, replace=False),),
        )
        for position, count, norm in zip(known.positions, known.sparsity, known.sizes, strict=True)
    ]
    return (known.n_steps, known.n_series), steps


def _boxes(
    rng: np.random.Generator, shape: tuple[int, ...], changes: Any, size: Any, share: Any
) -> list[_Step]:
    n_steps, *sides = shape
    if changes is None:
        changes = sorted({n_steps * k // 4 for k in (1, 2, 3)} - {0})
    positions = [whole_number("each position in changes", k, 1) for k in np.atleast_1d(changes)]
    if positions != sorted(set(positions)) or max(positions, default=0) >= n_steps:
        raise InputError(f"changes must be ascending positions from 1 to {n_steps - 1}")
    try:
        size = 1.5 * (-1) ** np.arange(len(positions)) if size is None else size
        sizes = np.broadcast_to(size, len(positions))
        shares = np.broadcast_to(0.1 if share is None else share, len(positions))
    except ValueError as error:
        raise InputError("size and share must each be one number, or one a change") from error
    if not ((shares > 0) & (shares <= 1)).all():
        raise InputError("share must lie above 0 and at most 1")
    steps = []
    for position, jump, part in zip(positions, sizes, shares, strict=True):
        lengths = [max(round(side * part ** (1 / len(sides))), 1) for side in sides]
        starts = [rng.integers(side - k + 1) for side, k in zip(sides, lengths, strict=True)]
        box = tuple(range(start, start + k) for start, k in zip(starts, lengths, strict=True))
        steps.append(_Step(position, float(jump), box))
    return steps


def _values(
    part: tuple[slice, ...], shape: tuple[int, ...], steps: list[_Step], key: int, dtype: np.dtype
) -> np.ndarray:
    time, *sides = part
    index = (flat_indices(sides, shape[1:]) if sides else np.zeros(1)).astype(np.uint64)
    out = np.empty([s.stop - s.start for s in part], dtype)
    mean = np.zeros(len(index))
    flat = out.reshape(len(out), -1)
    rows = max(2**16 // len(index), 1)
    edges = [0, *(step.position for step in steps), shape[0]]
    for k in range(len(steps) + 1):
        if k:
            inside = (_within(*pair) for pair in zip(steps[k - 1].where, sides, strict=True))
            mean.reshape(out.shape[1:])[np.ix_(*inside)] += steps[k - 1].size
        stop = min(edges[k + 1], time.stop)
        for t in range(max(edges[k], time.start), stop, rows):
            uniform = _uniform(np.uint64(key), t, min(t + rows, stop), shape[0], index)
            target = flat[t - time.start :][: len(uniform)]
            np.add(ndtri(uniform, out=uniform), mean, out=target, casting="same_kind")
    return out


def _within(where: range | np.ndarray, side: slice) -> np.ndarray:
    if isinstance(where, range):
        where = np.arange(max(where.start, side.start), min(where.stop, side.stop))
    return where[(where >= side.start) & (where < side.stop)] - side.start


@kernel
def _uniform(key: np.uint64, start: int, stop: int, n_steps: int, index: np.ndarray) -> np.ndarray:
    """SplitMix64, which can be entered at any place in its stream."""
    out = np.empty((stop - start, len(index)))
    for t in range(start, stop):
        for j in range(len(index)):
            x = key + (index[j] * np.uint64(n_steps) + np.uint64(t)) * np.uint64(0x9E3779B97F4A7C15)
            x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            out[t - start, j] = (((x ^ (x >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52
    return out
