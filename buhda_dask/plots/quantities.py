"""What a plot shows of a result: the segments' means, or whatever else was sought."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from ..results.view import View


class Quantity(NamedTuple):
    """A view whose `segment_mean` and `jump` hold the quantity, in units of its `scale`."""

    view: View
    of_segment: str  # a label
    of_change: str


def quantity_of(view: View, change: int | None = None) -> Quantity | None:
    """Return what shows one change, or most of them; or None if that is the mean."""
    result = view.result
    sought = str(result.attrs.get("of", "mean")).split()
    rows = result["of"].values if "of" in result else np.array([])
    shown = " ".join(rows if change is None else rows[[change]] if len(rows) else ()).split()
    name = max(sought, key=shown.count)
    if name == "mean" or view.is_grouped:
        return None
    took_part = result["changed"].variable.astype(float)
    if name == "correlation":
        jump = took_part
        means = xr.Variable(
            ("segment", *jump.dims[1:]),
            jump.pad(change=(1, 0), constant_values=0).cumsum("change").data,
        )
        labels = "changes of correlation so far, less their mean", "took part"
    else:
        means = np.log2(result["segment_sd"].where(result["segment_sd"] > 0)).variable  # type: ignore[attr-defined]
        after = result["segment_start"].values.searchsorted(result["position"].values)
        jump = xr.Variable(took_part.dims, (means[after] - means[after - 1]).data)
        labels = (
            "log₂ of standard deviation, less its mean",
            "log₂ of the ratio of standard deviations",
        )
    unit = result["scale"] / result["scale"]
    shown_result = result.assign(
        segment_mean=means, jump=jump.where(unit.variable == 1), scale=unit
    )
    return Quantity(View(shown_result), *labels)
