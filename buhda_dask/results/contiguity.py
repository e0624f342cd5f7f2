"""Which changes of neighbouring pixels are one event."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._errors import InputError, listed
from ..geo.georeference import Plane, find_plane
from ..inputs import times
from .choice import Choice
from .columns import Columns, are_best, columns_of, gathered, looked_up, ranks_of, signs_of
from .periods import periods_of
from .schema import labels_at
from .view import View

# Work at one site goes on for weeks, and the next year's work is another event.
_EVENT_YEARS = 0.25
_EVENT_STEPS = 8  # at most, and where the steps have no dates


class Changes(NamedTuple):
    """Each is (layer, row, column). A pixel has a change in any number of layers."""

    position: np.ndarray  # -1 for none
    before: np.ndarray  # the step of the pixel's last value before it
    kind: np.ndarray  # a number for its direction and its year
    piece: np.ndarray  # a number over the whole scene

    def at(self, *index: Any) -> "Changes":
        return Changes(*(part[index] for part in self))


class Nearness(NamedTuple):
    """When the changes of two neighbours are one event."""

    within: int | None  # steps between their positions, if the user has said
    slack: int  # else, fewer steps than this lie between the gaps in which they happened

    @classmethod
    def of(cls, view: View, within: int | None) -> "Nearness":
        values = times.comparable(view.labels)
        if values is None or periods_of(view.template, "year") is None:
            return cls(within, _EVENT_STEPS)
        years = values if values.dtype.kind in "iuf" else times.decimal_years(values)
        return cls(
            within, int(min(_EVENT_YEARS / np.median(np.diff(np.unique(years))), _EVENT_STEPS))
        )

    def joins(self, one: Changes, other: Changes) -> np.ndarray:
        both = (one.position >= 0) & (other.position >= 0)
        if self.within is not None:
            return np.asarray(both & (abs(one.position - other.position) <= self.within))
        apart = np.maximum(one.before, other.before) - np.minimum(one.position, other.position)
        return np.asarray(both & (apart < self.slack) & (one.kind == other.kind))

    def links(self, one: Changes, other: Changes) -> np.ndarray:
        """Return (2, link): the pieces that are joined, from any layer to any."""
        pairs = [np.empty((2, 0), int)]
        for a, b in itertools.product(range(len(one.piece)), repeat=2):
            joined = self.joins(one.at(a), other.at(b))
            pairs.append(np.array([one.piece[a][joined], other.piece[b][joined]]))
        return np.hstack(pairs)

    def pieces(self, position: np.ndarray, before: np.ndarray, kind: np.ndarray) -> np.ndarray:
        """Number the connected changes of (layer, row, column) arrays, with -1 for none."""
        is_changed = position >= 0
        number = np.cumsum(is_changed, dtype=np.int32).reshape(position.shape) - 1
        changes = Changes(position, before, kind, number)
        every = slice(None)
        earlier = slice(None, -1)
        later = slice(1, None)
        down = self.links(changes.at(every, earlier), changes.at(every, later))
        across = self.links(changes.at(every, every, earlier), changes.at(every, every, later))
        piece = np.full(position.shape, -1, np.int32)
        piece[is_changed] = components([down, across], int(is_changed.sum()))
        for layer in range(1, len(piece)):  # a pixel counts once in a piece
            piece[layer][(piece[:layer] == piece[layer]).any(axis=0)] = -1
        return piece


def components(links: list[np.ndarray], size: int) -> np.ndarray:
    first, second = np.hstack([np.empty((2, 0), int), *links])
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1] if size else first)


def plane_for_patches(image: xr.DataArray) -> Plane:
    """Return the two dimensions of a map that has no others, or refuse it."""
    plane = find_plane(image)
    if plane is None or image.ndim != 2:
        raise InputError(
            f"patches need a map over y and x alone, not ({listed(image.dims)}): select one, or "
            "let the variables change together with bands (--bands)"
        )
    return plane


def layers_of(view: View, band: Any) -> Columns:
    """Return the changes that patches are made of, over (layer, y, x), with `before` and `kind`.

    They are each pixel's largest change in each year, so patches add up as `areas` does. A watch
    gives all its alerts, and its patches may grow into the next year. `source` is each one's row.
    """
    plane = plane_for_patches(view.result["status"])
    dim = view.row_dim
    columns = columns_of(view)
    n_layers = view.result.sizes[view.row_dim]
    ranks = ranks_of(view, columns, band, "largest")
    position = columns["position"]
    columns |= {
        "kind": signs_of(view, band).astype(float),
        "source": xr.Variable(dim, np.arange(n_layers, dtype=float)),
    }
    if not view.is_watch:
        codes, names = periods_of(view.template, "year") or (np.zeros(len(view.labels), int), [0])
        years = looked_up(codes, position).fillna(-1)
        ranks = ranks.where(are_best(view, ranks, years), 0)
        columns["kind"] = columns["kind"] + 3 * years
        n_layers = min(n_layers, len(names))
    layers = gathered(view, columns, ranks, max(n_layers, 1))
    find_steps = partial(_steps_of, labels=view.labels)
    layers["before"] = xr.apply_ufunc(
        find_steps,
        layers["time_before"],
        layers["position"],
        dask="parallelized",
        output_dtypes=[int],
    )
    return {name: layer.transpose(dim, ..., *plane) for name, layer in layers.items()}


def _steps_of(dates: np.ndarray, position: np.ndarray, labels: np.ndarray) -> np.ndarray:
    steps = pd.Series(np.arange(len(labels)), labels_at(labels, np.arange(len(labels))))
    steps = steps[~steps.index.duplicated(keep="last")]
    found = np.full(position.shape, -1)
    found[position >= 0] = steps.reindex(dates[position >= 0], fill_value=-1)
    return found


def in_large_patches(view: View, choice: Choice) -> xr.Variable:
    """Mark, lazily, the changes that lie in a patch of at least `choice.min_pixels`.

    A patch that is large enough shows so within that many pixels of each of its own.
    """
    layers = layers_of(view, choice.band)
    dim = view.row_dim
    arrays = [da.asarray(layers[name].data) for name in ("position", "before", "kind")]
    depth = (0, *(min(choice.min_pixels - 1, size) for size in arrays[0].shape[1:]))
    are_large = partial(
        _are_large, nearness=Nearness.of(view, choice.within), least=choice.min_pixels
    )
    is_large = da.map_overlap(
        are_large, *arrays, depth=depth, boundary="none", meta=np.empty((0, 0, 0), bool)
    )
    is_large = (
        is_large.rechunk(arrays[0].chunks) if layers["position"].chunks else is_large.compute()
    )
    sources = layers["source"].where(layers["position"].copy(data=is_large))
    rows = xr.Variable(dim, np.arange(view.result.sizes[dim]))
    return (rows == xr.Variable(("layer", *sources.dims[1:]), sources.data)).any("layer")


def _are_large(*arrays: np.ndarray, nearness: Nearness, least: int) -> np.ndarray:
    piece = nearness.pieces(*arrays)
    return np.asarray(np.append(np.bincount(piece[piece >= 0]) >= least, False)[piece])
