"""Joining files along time."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError
from ..inputs import times
from ..stats.settings import FEWEST_STEPS
from .places import Place

FILE_NUMBER = "buhda_file_number"

_SYNONYMS = {
    "K": r"(?:deg(?:ree)?s?[_ ]?)?(?:K|[kK]elvins?)",
    "degC": r"°C|C|deg(?:ree)?s?[_ ]?C|(?:deg(?:ree)?s?[_ ]?)?[cC]elsius",
    "m": r"met(?:er|re)s?",
    "mm": r"millimet(?:er|re)s?",
    "s": r"sec(?:ond)?s?",
    "d": r"days?",
    "h": r"h(?:ou)?rs?",
    "%": r"percent",
    "": r"1|-|none|unitless|dimensionless",
}


def _factors(units: str) -> frozenset[tuple[str, int]]:
    """So that "m/s", "m s-1" and "m s**-1" are equal."""

    def standard(word: str) -> str:
        return next(
            (name for name, others in _SYNONYMS.items() if re.fullmatch(others, word)), word
        )

    factors = set()
    for below, part in enumerate(
        standard(units.strip()).replace("**", "").replace("^", "").split("/")
    ):
        for word, power in re.findall(r"([^\s.*\d-]+|\d[\d.e-]*)(-?\d+)?", part):
            factors.add((standard(word), int(power or 1) * (-1 if below else 1)))
    return frozenset(factor for factor in factors if factor[0])


def are_same_units(first: str, second: str) -> bool:
    return _factors(first) == _factors(second)


def check_units(units: Sequence[Any], places: Sequence[Place]) -> None:
    """Refuse files that declare different units. One that declares none passes."""
    known = {
        text: place for text, place in zip(units, places, strict=True) if isinstance(text, str)
    }
    for text, place in known.items():
        if not are_same_units(text, first := next(iter(known))):
            raise InputError(
                f"{place} does not match {known[first]}: its units are {text!r} and not {first!r}; "
                "convert one of them"
            )


def joined(arrays: Sequence[xr.DataArray], places: Sequence[Place], dim: Hashable) -> xr.DataArray:
    """In the order of their labels, on the union of their extents. All else must agree.

    Where each file has steps enough, the coordinate `FILE_NUMBER` tells which it came from.
    """
    check_units([array.attrs.get("units") for array in arrays], places)
    arrays = _on_one_lattice(arrays, dim)
    first = arrays[0]
    for array, place in zip(arrays[1:], places[1:], strict=True):
        if reason := _mismatch(first, array, dim):
            raise InputError(f"{place} does not match {places[0]}: {reason}")
    order = list(range(len(arrays)))
    is_labelled = all(dim in a.coords and a.sizes[dim] for a in arrays)
    if (
        is_labelled
        and first[dim].dtype.kind in "iuf"
        and len({a[dim].values[0] for a in arrays}) == 1
    ):
        arrays, is_labelled = [a.drop_vars([dim]) for a in arrays], False  # each counts afresh
    if is_labelled:
        order.sort(key=lambda i: arrays[i][dim].values[0])
    parts = [arrays[i].transpose(*first.dims) for i in order]
    parts = _with_own_constants(parts, dim)
    whole = xr.concat(parts, dim, coords="minimal", compat="override", join="override")
    sizes = [part.sizes[dim] for part in parts]
    if is_labelled and not whole.indexes[dim].is_monotonic_increasing:
        is_each_sorted = all(part.indexes[dim].is_monotonic_increasing for part in parts)
        if is_each_sorted and whole[dim].dtype.kind not in "UT":  # they overlap in time
            return whole.isel({dim: np.argsort(whole[dim].values, kind="stable")})
    if min(sizes) >= FEWEST_STEPS:
        whole = whole.assign_coords({FILE_NUMBER: (dim, np.repeat(order, sizes))})
    return whole


def _with_own_constants(parts: list[xr.DataArray], dim: Hashable) -> list[xr.DataArray]:
    """A coordinate with one value in each file, such as its orbit, is laid along time."""
    names = [
        name
        for name, first in parts[0].coords.items()
        if all(name in part.coords and not part[name].ndim for part in parts)
        and not all(part[name].variable.equals(first.variable) for part in parts)
    ]
    return [
        part.assign_coords({n: (dim, np.full(part.sizes[dim], part[n].values)) for n in names})
        for part in parts
    ]


def _on_one_lattice(arrays: Sequence[xr.DataArray], time: Hashable) -> Sequence[xr.DataArray]:
    """Along each evenly spaced coordinate that the arrays cover different parts of."""
    for dim in arrays[0].dims:
        if dim == time or not all(dim in a.indexes and a[dim].dtype.kind in "iuf" for a in arrays):
            continue
        ours = arrays[0][dim].values.astype(float)
        if (
            len(ours) < 2
            or ours[0] == ours[-1]
            or all(np.array_equal(a[dim], ours) for a in arrays)
        ):
            continue
        step = (ours[-1] - ours[0]) / (len(ours) - 1)
        cells = [(array[dim].values - ours[0]) / step for array in arrays]
        if any(
            np.abs(c - c.round()).max() > 0.01 or (abs(np.diff(c.round())) != 1).any()
            for c in cells
        ):
            continue
        low, high = min(c.min() for c in cells).round(), max(c.max() for c in cells).round()
        if high - low > sum(map(len, cells)):
            continue
        union = ours if high - low + 1 == len(ours) else ours[0] + step * np.arange(low, high + 1)
        arrays = [
            a.reindex({dim: union}, method="nearest", tolerance=abs(step) / 4) for a in arrays
        ]
    return arrays


def _mismatch(first: xr.DataArray, other: xr.DataArray, dim: Hashable) -> str | None:
    sizes = [{d: n for d, n in a.sizes.items() if d != dim} for a in (first, other)]
    if first.name != other.name:
        return f"it holds {other.name!r} and not {first.name!r}"
    if sizes[0] != sizes[1] or dim not in other.dims:
        return f"it is on another grid, {sizes[1]} against {sizes[0]}"
    for name in sizes[0]:
        a = first[name].values
        b = other[name].values
        step = np.abs(np.diff(a)).min(initial=np.inf) if a.dtype.kind == "f" else np.inf
        if not (np.abs(a - b).max() <= step / 100 if step < np.inf else np.array_equal(a, b)):
            return f"it is on another grid, with other values of {name!r}"
    if (dim in first.coords) != (dim in other.coords) or times.has_dates(
        first[dim]
    ) != times.has_dates(other[dim]):
        return f"its {dim!r} is of another kind"
    return None
