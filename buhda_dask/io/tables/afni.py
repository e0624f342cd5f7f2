"""AFNI's .1D: columns of numbers, all of them series, with comments after #."""

import re

import numpy as np
import xarray as xr

from ..._errors import InputError
from ...inputs.columns import note_roles
from ..names import chosen_names, picked_names
from ..places import Place

_LABELS = re.compile(r'ColumnLabels\s*=\s*"([^"]*)"')
_ROW_NAMES = ["File", "Sub-brick"]  # with which 3dROIstats begins each row


def read_1d(place: Place, wanted: list[str], exclude: list[str]) -> xr.DataArray:
    """Read the wanted columns of one of AFNI's .1D files, as (time, series)."""
    names, values = columns_of_1d(place)
    if len(values) == 1:  # one series, written as a row
        names = ["column 1"]
        values = values.T
    kept = chosen_names(names, picked_names(names, wanted, place), exclude, place)
    note_roles(place, "the row number", kept)
    values = values[:, [names.index(name) for name in kept]]
    return xr.DataArray(values, {"series": np.array(kept, object)}, ("time", "series"))


def columns_of_1d(place: Place) -> tuple[list[str], np.ndarray]:
    """Return the names of a .1D file's columns, and its (row, column) numbers."""
    text = place.read().decode("utf-8-sig", "replace")
    titles: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        bare = re.sub(r"#.*|\[\d+ voxels\]", "", line)  # 3dmaskave counts its mask on each row
        words = re.split(r"[\s,;]+", bare.strip())
        if not rows and (words == [""] or words[:2] == _ROW_NAMES):
            titles = line.replace("#", " ").split() or titles
        elif words != [""]:
            rows.append(_numbers(words[2:] if titles[:2] == _ROW_NAMES else words, place, number))
            if len(rows[-1]) != len(rows[0]):
                raise InputError(
                    f"{place}, line {number} has {len(rows[-1])} numbers where the first has "
                    f"{len(rows[0])}: give each step one row, with a number for every series"
                )
    if not rows:
        raise InputError(f"{place} has no rows of numbers")
    titles = titles[2:] if titles[:2] == _ROW_NAMES else titles
    if labelled := _LABELS.search(text):
        titles = [label.strip() for label in labelled[1].split(";")]
    if not len(titles) == len(set(titles)) == len(rows[0]):
        titles = [f"column {k + 1}" for k in range(len(rows[0]))]
    return titles, np.array(rows)


def _numbers(words: list[str], place: Place, line: int) -> list[float]:
    numbers = []
    for word in filter(None, words):
        count, _, value = word.rpartition("@")  # 3@0 is three zeros
        try:
            numbers += [float(value)] * int(count or 1)
        except ValueError:
            raise InputError(
                f"{place}, line {line}: {word!r} is text, not a number; begin the line with # to "
                "make it a comment"
            ) from None
    return numbers
