"""The design: harmonics of the season, a polynomial trend and the confounds, as columns."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from .confounds import standardised
from .elapsed import elapsed_of
from .options import Options
from .panel import Panel
from .seasons import season_columns

_MOST_FOR_EACH = 100  # regressors. A series' time grows as their square


def design_of(
    panel: Panel, options: Options, joins: tuple[int, ...], confounds: np.ndarray
) -> np.ndarray | None:
    """Orthogonal columns with a mean square of 1, or None if nothing is to be fitted."""
    n_steps = len(panel.labels)
    parts = []
    if options.trend + 4 > n_steps:
        raise InputError(f"a trend of degree {options.trend} is too high for {n_steps} steps")
    parts += season_columns(panel, options.periods)
    for start, stop in itertools.pairwise((0, *joins, n_steps)) if options.trend or joins else ():
        # A first run's level is the series' own, and so is its slope where segments have one.
        lowest = 0 if start else 1 + options.has_slopes * (not joins)
        time = elapsed_of(panel)[start:stop]
        unit = 2 * (time - time[0]) / (np.ptp(time) or 1) - 1
        columns = np.zeros((n_steps, options.trend + 1))
        columns[start:stop] = np.polynomial.legendre.legvander(unit, options.trend)
        parts.append(standardised(columns[:, lowest:]))
    parts.append(standardised(confounds))
    if not (n_columns := sum(part.shape[1] for part in parts)):
        return None
    basis, weights, _ = np.linalg.svd(np.hstack(parts), full_matrices=False)
    design = basis[:, weights > 1e-7 * weights[0]] * np.sqrt(n_steps)
    if 2 * design.shape[1] + 4 > n_steps:
        raise InputError(
            f"season, trend and confounds make {n_columns} regressors, too many for "
            f"{n_steps} steps: use at most {n_steps // 2 - 2}"
        )
    if options.each and design.shape[1] > _MOST_FOR_EACH:
        raise InputError(
            f"season, trend and confounds make {design.shape[1]} regressors, and each series' own "
            f"changes are fitted beside at most {_MOST_FOR_EACH}: give the confounds' leading "
            "principal components, or regress them out first"
        )
    return np.ascontiguousarray(design)


def joins_of(panel: Panel, runs: Any) -> tuple[int, ...]:
    """The first step of each run but the first."""
    if runs is None:
        is_scan = {"nifti_affine", "cifti_header", "gifti"} & panel.array.attrs.keys()
        if is_scan and "run" in panel.array.coords and len(set(panel.array["run"].values.flat)) > 1:
            warn('several scans were joined, and joins pass for changes: use --runs (runs="run")')
        return ()
    if isinstance(runs, str):
        if runs not in panel.array.coords:
            raise InputError(f"runs names no coordinate: {runs!r}. Give one, or a label a step")
        runs = panel.array[runs]
    labels = np.asarray(runs)
    if labels.shape != panel.labels.shape or pd.isna(labels).any():
        raise InputError(f"runs needs a label for each of the {len(panel.labels)} steps")
    return tuple((np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist())
