"""The panel seen along a change's own direction: one series, on a grid of time (13)."""

from typing import NamedTuple

import numpy as np

from .._tuning import CORRECTION_ERROR, LEADING_SHARE, SIGNIFICANT, VIEW_REACH
from ..model.dependence import OCTAVES
from ..stats.contrast import PROJECTIONS
from .changes import START, middles, stops
from .forms import Form, forms_for
from .search import Search

_CORE = 3 * VIEW_REACH  # cells, whose changes share a grid
_CELLS = _CORE + 2 * VIEW_REACH


class Look(NamedTuple):
    """One way to look at a candidate."""

    triple: np.ndarray  # its CUSUMs give the direction
    part: int  # of the contrast
    is_sparse: bool
    cell: int  # dates


class View(NamedTuple):
    grid: np.ndarray  # the cells' edges
    time: np.ndarray
    values: np.ndarray  # less what choosing the direction has added to them
    error: np.ndarray  # (cell, kind): one standard error of that
    precision: np.ndarray  # of each cell, under white noise; 0 without data
    contrast: np.ndarray  # that estimates the change's size
    sharing: float  # how many series carry a sparse change

    @property
    def size(self) -> float:
        return float(self.contrast @ self.values)

    @property
    def clarity(self) -> float:
        """The size over its standard error, up to a factor."""
        variance = (self.contrast**2 / np.maximum(self.precision, 1e-300)).sum()
        return self.size / float(np.sqrt(variance + 1e-300))


def cell_for(triple: np.ndarray, longest_run: int) -> int:
    """The finest cells in which a view holds the window, or the whole run."""
    reach, cell = np.diff(triple).max(), 1
    while reach > VIEW_REACH * cell and longest_run > _CELLS * cell:
        cell *= 2
    return cell


def _grid(look: Look, fixed: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Within the change's run. Cells are cut where any candidate begins or ends."""
    at, cell = look.triple[1], look.cell
    run = fixed.searchsorted(at)
    first, last = fixed[run - 1 : run + 1]
    if last - first > _CELLS * cell:
        core = at - (at - first) % (_CORE * cell)
        last = min(core + (_CORE + VIEW_REACH) * cell, last)
        first = max(min(core, last - _CORE * cell) - VIEW_REACH * cell, first)
    even = np.append(np.arange(first, last, cell), last)
    return even if cell == 1 else np.union1d(even, cuts[(first < cuts) & (cuts < last)])


def views_of(
    search: Search, changes: np.ndarray, looks: dict[int, list[Look]]
) -> dict[int, list[View]]:
    """In one pass."""
    panel, noise, form = search.panel, search.noise, forms_for(search.settings.segments)[0]
    asked = [look for own in looks.values() for look in own]
    cuts = np.concatenate([changes[:, START], middles(changes), stops(changes)])
    grids = [_grid(look, search.fixed, cuts) for look in asked]
    triples, parts, is_sparse, _ = map(np.array, zip(*asked, strict=True))
    floors = np.where(is_sparse, LEADING_SHARE * panel.norms(triples)[:, 1], 0.0)
    padded = np.array([grid[-1] for grid in grids])[:, None].repeat(max(map(len, grids)), axis=1)
    for row, grid in zip(padded, grids, strict=True):
        row[: len(grid)] = grid
    sums = panel.ask(PROJECTIONS, triples, parts, floors, grids=padded)

    taken, squares = sums[:, :, 0].T
    variance, error_of_log, kurtosis = noise.null(triples).T
    # Noise alone gives a view a step, of one CUSUM's variance for each further series taken.
    bias = np.minimum((taken - 1).clip(0) * variance / np.maximum(squares, 1e-300), 1.0)
    spread = np.sqrt((1 + kurtosis) / np.maximum(taken, 1) + 2 * noise.pairs + error_of_log)
    shortest = noise.null(
        triples[:, 1:2] + np.clip(triples - triples[:, 1:2], -form.parts, form.parts)
    )[:, 0]
    spread += CORRECTION_ERROR * noise.slow_series / noise.n_series  # their weights are estimates
    one_series = floors / LEADING_SHARE * (1 - LEADING_SHARE**0.5)
    sharing = np.divide(squares, one_series, out=np.full(len(floors), np.inf), where=floors > 0)

    def view(k: int) -> View:
        grid = grids[k]
        total, precision = sums[k, :, 1 : len(grid)]
        precision = np.where(precision > 1e-3 * precision.max(), precision, 0.0)
        values = np.divide(total, precision, out=np.zeros(len(total)), where=precision > 0)
        time = np.diff(search.timeline.clock[grid]) / np.diff(grid)
        contrast = _contrast(form, grid, time, precision, triples[k], parts[k])
        added = bias[k] * _imprint(grid, contrast, noise.curves.sums)
        errors = [added * spread[k]]
        if variance[k] > shortest[k] * (1 + SIGNIFICANT * np.sqrt(error_of_log[k])):
            # What the noise has beyond white may be one drift that all share, which adds nothing.
            white = _imprint(grid, contrast, np.ones(len(OCTAVES)))
            errors.append(added - bias[k] * shortest[k] / variance[k] * white)
        error = np.column_stack([*errors, 0 * added][:2])
        return View(grid, time, values - added, error, precision, contrast, max(sharing[k], 1))

    views = map(view, range(len(asked)))
    return {k: [next(views) for _ in own] for k, own in looks.items()}


def _imprint(grid: np.ndarray, contrast: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The shape that noise takes in a view, with a contrast of 1: by Stein's lemma, each cell's
    covariance with the contrast. `sums` is the noise's curve of that name."""
    sizes = np.diff(grid)
    rise = np.diff(contrast / sizes, prepend=0, append=0)
    at = np.flatnonzero(np.abs(rise) > 1e-9 * np.abs(rise).max(initial=0))
    lags = np.abs(grid[:, None] - grid[at])
    of_sums = lags * np.interp(np.log2(np.maximum(lags, 1)), OCTAVES, sums)
    covariance = np.diff(of_sums @ rise[at]) / sizes
    return np.asarray(covariance / max(covariance @ contrast, 1e-300))


def _contrast(
    form: Form,
    grid: np.ndarray,
    time: np.ndarray,
    precision: np.ndarray,
    triple: np.ndarray,
    part: int,
) -> np.ndarray:
    weight = precision * ((triple[0] <= grid[:-1]) & (grid[:-1] < triple[2]))
    change = form.columns(time, grid.searchsorted(triple[1:2]), np.ones(1, int))[:, 0, part]
    if not weight.any():
        return weight
    change = change - weight @ change / weight.sum()
    if form.parts > 1:
        time = time - weight @ time / weight.sum()
        change -= time * ((weight * time) @ change) / max(weight @ time**2, 1e-300)
    return weight * change / max(weight @ change**2, 1e-300)
