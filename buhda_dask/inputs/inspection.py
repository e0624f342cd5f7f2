"""What the sample shows of how the input was read."""

import numpy as np

from .._errors import warn
from ..kernels.sample import Survey
from .panel import Panel
from .times import spelled

_INSPECTED_VALUES = 2**17
_FEWEST_DISTINCT = 10  # with fewer, every value is far from the next


def description(panel: Panel, survey: Survey | None) -> str:
    """What was taken for time and for series, and how much is missing."""
    labels, sizes = panel.labels, panel.array.sizes
    series = " × ".join(f"{dim} ({sizes[dim]:,})" for dim in panel.series_dims) or "one"
    text = f"time: {panel.labels_name}, {len(labels):,} steps from {spelled(labels[0])} to "
    text += f"{spelled(labels[-1])}; series: {series}"
    if survey is None or not survey.used:
        return text
    missing = 1 - survey.observed.sum() / survey.used / len(labels)
    return f"{text}; {missing:.1%} missing"


def warn_if_sentinel(survey: Survey) -> None:
    """A sentinel is an extreme value that recurs exactly, and stands apart from all others."""
    values = survey.sample.values
    values = values[:, : _INSPECTED_VALUES // len(values) + 1]
    lowest, highest = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    suspects = [mark for mark in (lowest, highest) if np.count_nonzero(values == mark) > 2]
    if not suspects:
        return
    others = np.unique(values[np.isfinite(values) & ~np.isin(values, suspects)]).astype(float)
    for mark in suspects if len(others) >= _FEWEST_DISTINCT else ():
        if np.isfinite(mark) and np.abs(others - float(mark)).min() > np.ptp(others) / 2:
            warn(
                f"the value {mark:.7g} recurs far from all others. If it marks gaps, the result is "
                f"wrong: pass --nodata {mark:.9g} (nodata= of open_panel), or mask it with where"
            )
