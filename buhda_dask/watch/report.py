"""What the watch's filter gives beside each series' state."""

from typing import NamedTuple

import numpy as np

from .._jit import routine
from .state import Dates, Rows


class Report(NamedTuple):
    """What the kernel gives beside the state."""

    rows: Rows
    n_rows: np.ndarray  # of one element
    gaps: np.ndarray
    likelihood: np.ndarray


@routine
def record(
    report: Report, j: int, kind: int, before: int, onset: int, step: int, dates: Dates
) -> int:
    """Add a row without a size, and return its place."""
    rows = report.rows
    row = report.n_rows[0]
    report.n_rows[0] += 1
    rows.series[row] = j
    rows.kind[row] = kind
    rows.before[row] = before
    rows.onset[row] = onset
    rows.step[row] = step
    rows.update[row] = dates.update
    rows.log_odds[row] = np.nan
    for b in range(len(rows.size)):
        rows.size[b, row] = rows.level[b, row] = np.nan
    return row
