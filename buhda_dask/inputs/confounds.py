"""Confounds as a table with a row a step, and that table as columns of numbers."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed
from .panel import Panel
from .per_series import has_series_dimension


def coordinate_names(given: Any) -> list[str]:
    """Return the names of the coordinates that `given` stands for, or none if it holds values."""
    names = [given] if isinstance(given, str) else given
    is_names = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return list(names) if is_names else []


def confound_table(given: Any, data: xr.DataArray, labels: np.ndarray) -> pd.DataFrame:
    """Return a row for each step of the time-first `data`. Columns hold numbers, or levels as text.

    `given` is a coordinate's name, several names, or an array or table with a row a step.
    """
    dim = data.dims[0]
    names = coordinate_names(given)
    if has_series_dimension(given, data):
        raise InputError(
            "these confounds differ between the series, which a watch and a list of runs cannot "
            "take: give one array for all the steps, or keep a watch for each subject"
        )
    # A list of text with one item a step is a confound itself.
    if names and (len(names) != len(labels) or all(name in data.coords for name in names)):
        along = [str(name) for name, c in data.coords.items() if c.dims == (dim,)]
        if unknown := [name for name in names if name not in along]:
            raise InputError(
                f"confounds names {unknown[0]!r}, which is no coordinate along {dim!r}: choose "
                f"from {listed(along) or 'none'}, or pass an array or table with a row a step"
            )
        table = pd.DataFrame({name: data[name].variable.to_index() for name in names})
    else:
        table = _as_table(given, dim)
    if len(table) != len(labels):
        raise InputError(
            f"confounds has the shape {table.shape}: it needs one row for each of "
            f"{len(labels)} steps"
        )
    is_dated = isinstance(table.index, pd.DatetimeIndex) and labels.dtype.kind == "M"
    if is_dated and (table.index.values != labels).any():
        raise InputError("confounds has other dates than the data: reindex it to the data's")
    columns = {k: _plain(table.iloc[:, k]) for k in range(table.shape[1])}
    plain = pd.DataFrame(columns, index=pd.RangeIndex(len(table)))
    return plain.set_axis(list(map(str, table.columns)), axis=1)


def _as_table(given: Any, dim: Any) -> pd.DataFrame:
    try:
        if isinstance(given, xr.Dataset):
            parts = [_as_table(variable, dim) for variable in given.values()]
            return pd.concat(parts, axis=1)
        if isinstance(given, xr.DataArray):
            given = given.transpose(dim, ...) if dim in given.dims else given
            given = given.to_series() if given.ndim == 1 else given.to_pandas()
        return pd.DataFrame(np.atleast_1d(given) if np.ndim(given) == 0 else given)
    except (TypeError, ValueError) as error:
        raise InputError(
            "confounds must be a coordinate's name, or a (time, k) array or table"
        ) from error


def _plain(column: pd.Series) -> np.ndarray:
    """Return floats with NaN, or else text with None."""
    column = column.infer_objects()
    if column.dtype.kind in "Mmc":
        raise InputError(f"the confound {column.name!r} must hold numbers, text or categories")
    if column.dtype.kind not in "biuf":
        return np.array([None if pd.isna(level) else str(level) for level in column], object)
    values = column.to_numpy(np.float64, na_value=np.nan)
    if np.isinf(values).any():
        raise InputError("confounds holds infinities: replace them, or mark them as NaN")
    return np.asarray(values)


def _numbers(table: pd.DataFrame) -> np.ndarray:
    """Each level, and "missing" among levels, has a column of 0 and 1."""
    parts = [np.empty((len(table), 0))]
    for _, column in table.items():
        if column.dtype.kind != "f":
            codes = pd.factorize(column, use_na_sentinel=False)[0]
            parts.append(codes[:, None] == np.arange(codes.max() + 1))
        elif column.notna().any():
            # A derivative has no first value. Its mean there leaves that step uncorrected.
            parts.append(column.fillna(column.mean()).to_numpy()[:, None])
    return np.hstack(parts)


def standardised(columns: np.ndarray) -> np.ndarray:
    """Return the columns that vary, with mean 0 and variance 1."""
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    return np.asarray((varying - varying.mean(axis=0)) / varying.std(axis=0))


def confounds_of(given: Any, panel: Panel, joins: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the (time, column) values to fit, and the steps that have a 0/1 column to themselves.

    A list with a table for each run is fitted run by run.
    """
    n_steps = len(panel.labels)
    edges = (0, *joins, len(panel.labels))
    if given is None:
        return np.empty((n_steps, 0)), np.empty(0, int)
    is_list = isinstance(given, list | tuple) and not coordinate_names(given)
    if not (joins and is_list and len(given) == len(edges) - 1):
        given = [given]
        edges = (0, n_steps)
    blocks, single_steps = [], []
    for table, (start, stop) in zip(given, itertools.pairwise(edges), strict=True):
        run = replace(panel, array=panel.array[start:stop])
        values = _numbers(confound_table(table, run.array, run.labels))
        is_single = ((values == 1).sum(axis=0) == 1) & ((values != 0).sum(axis=0) == 1)
        single_steps.append(start + values[:, is_single].argmax(axis=0))
        blocks.append(standardised(values[:, ~is_single]))
    columns = np.zeros((n_steps, sum(block.shape[1] for block in blocks)))
    first = 0
    for start, block in zip(edges, blocks, strict=False):
        columns[start : start + len(block), first : first + block.shape[1]] = block
        first += block.shape[1]
    return columns, np.concatenate(single_steps)
