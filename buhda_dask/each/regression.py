"""Weighted least squares for many series at once, each with its own columns beside a design."""

from typing import NamedTuple

import numpy as np

from .._jit import kernel, routine
from ..kernels.lanes import LANES, double, get, load, put, sqrt, store, where
from ..kernels.memory import empty
from ..kernels.tiles import greater
from .changes import columns_of
from .panel import PanelModel

_RUN = 16  # steps whose columns fit the fastest cache
_WIDEST = 16  # changes, beyond which a strip's columns would take too much memory


class Problem(NamedTuple):
    values: np.ndarray  # (band, time, series), 0 in gaps
    weights: np.ndarray  # (time, series), 0 in gaps
    design: np.ndarray  # (time, column)
    own: np.ndarray  # (column, time, series)
    ridge: np.ndarray  # (column, series), of the design's and then the own

    @classmethod
    def of(
        cls, values: np.ndarray, weights: np.ndarray, changes: np.ndarray, model: PanelModel
    ) -> "Problem":
        arrays = values, weights, model.design, *columns_of(changes, model)
        return cls(*map(np.ascontiguousarray, arrays))


class Factors(NamedTuple):
    """Work space for a strip. The bands follow the columns."""

    weighted: np.ndarray  # (column, time, lane), times the root of the weight
    roots: np.ndarray  # (time, lane)
    upper: np.ndarray  # Cholesky's factor, with its diagonal inverted

    @classmethod
    def of(cls, problem: Problem) -> "Factors":
        width, n_steps = len(problem.ridge) + len(problem.values), len(problem.weights)
        shapes = (width, n_steps), (n_steps,), (width, width)
        return cls(*(empty((*shape, LANES), np.float64) for shape in shapes))


def coefficients_of(
    values: np.ndarray, weights: np.ndarray, changes: np.ndarray, model: PanelModel
) -> np.ndarray:
    return fitted(values, weights, changes, model, with_residuals=False)[0]


def fitted(
    values: np.ndarray,
    weights: np.ndarray,
    changes: np.ndarray,
    model: PanelModel,
    with_residuals: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The (column, band, series) coefficients, and the residuals, with NaN in gaps."""
    if changes.shape[1] > _WIDEST:
        parts = [
            _one_wide_fit(Problem.of(values[..., [j]], weights[:, [j]], changes[..., [j]], model))
            for j in range(weights.shape[1])
        ]
        return np.stack([part[0] for part in parts], -1), np.stack([part[1] for part in parts], -1)
    problem = Problem.of(values, weights, changes, model)
    residuals = np.empty((len(values), len(weights) * with_residuals, weights.shape[1]))
    out = np.empty((len(problem.ridge), len(values), weights.shape[1])), residuals
    _fit(problem, Factors.of(problem), *out)
    return out


def _one_wide_fit(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    columns, values = np.vstack([problem.design.T, problem.own[..., 0]]), problem.values[..., 0]
    weighted = columns * problem.weights.T
    gram = weighted @ columns.T + np.diag(problem.ridge[:, 0])
    coefficients = np.linalg.solve(gram, weighted @ values.T)
    return coefficients, np.where(problem.weights.T > 0, values - coefficients.T @ columns, np.nan)


@routine
def factorise(problem: Problem, j: int, work: Factors) -> None:
    """The strip of series from `j` on."""
    values, weights, design, own, ridge = problem
    weighted, roots, upper = work
    n, room, n_design, k = len(weights), weights.shape[1] - j, design.shape[1], len(ridge)
    width = k + len(values)
    for a in range(k):
        put(upper, (a, a), load(ridge, (a, j), room))
        for b in range(a + 1, width):
            put(upper, (a, b), 0.0)
    for first in range(0, n, _RUN):
        last = min(first + _RUN, n)
        for t in range(first, last):
            root = sqrt(load(weights, (t, j), room))
            put(roots, t, root)
            for c in range(n_design):
                put(weighted, (c, t), root * design[t, c])
            for c in range(len(own)):
                put(weighted, (n_design + c, t), root * load(own, (c, t, j), room))
            for c in range(len(values)):
                put(weighted, (k + c, t), root * load(values, (c, t, j), room))
        for a in range(k):
            for b in range(a, width):
                product = double(0)
                for t in range(first, last):
                    product += get(weighted, (a, t)) * get(weighted, (b, t))
                put(upper, (a, b), get(upper, (a, b)) + product)
    for a in range(k):
        whole, inverse = get(upper, (a, a)), double(0)
        for b in range(a, width):
            rest = get(upper, (a, b))
            for c in range(a):
                rest -= get(upper, (c, a)) * get(upper, (c, b))
            if b == a:  # a column that the others span is left out
                inverse = where(rest > 1e-11 * whole, 1 / sqrt(greater(rest, 1e-300)), 0)
            put(upper, (a, b), inverse if b == a else rest * inverse)


@kernel
def _fit(problem: Problem, work: Factors, coefficients: np.ndarray, residuals: np.ndarray) -> None:
    k, (n_bands, n, n_series) = len(problem.ridge), residuals.shape
    for j in range(0, n_series, LANES):
        factorise(problem, j, work)
        for band in range(n_bands):
            y = k + band
            for a in range(k - 1, -1, -1):
                rest = get(work.upper, (a, y))
                for b in range(a + 1, k):
                    rest -= get(work.upper, (a, b)) * get(work.upper, (b, y))
                put(work.upper, (a, y), rest * get(work.upper, (a, a)))
                store(coefficients, (a, band, j), n_series - j, get(work.upper, (a, y)))
            for t in range(n):
                rest = get(work.weighted, (y, t))
                for a in range(k):
                    rest -= get(work.weighted, (a, t)) * get(work.upper, (a, y))
                store(residuals, (band, t, j), n_series - j, rest / get(work.roots, t))
