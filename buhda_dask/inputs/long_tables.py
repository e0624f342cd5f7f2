"""A long table has each time over again, once for each value of its keys."""

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from .._errors import InputError, listed, note, warn
from .clocks import unfolded
from .columns import column_names, is_flag_name, is_id, is_key_name, without_quality

_ZONE_NAME = re.compile(r"tz(?:_cd)?|time[_ ]?zone|(?:is_)?dst|(?:utc|gmt)[_ ]?offset", re.I)
_REMARK_NAME = re.compile(r"(?:.*[_ ])?(?:status|notes?|comments?)|\.geo|geom(?:etry)?|wkt", re.I)
_MOST_CANDIDATES = 8
_REPEATED_BY_CHANCE = 0.05  # the share of a wide table's rows that may repeat a time


def widened(
    frame: pd.DataFrame, wanted: Sequence[Hashable], origin: object
) -> tuple[pd.DataFrame, str]:
    """With a column a series; and for a long table, which columns made the series, in words.

    The index is the time. `wanted` are the columns of values, or else all that may be.
    """
    keys, time = _find_keys(frame, wanted, origin) if frame.columns.is_unique else ([], None)
    if not keys:
        ids = [] if wanted else _ids_among(frame)
        if 0 < len(ids) < frame.shape[1]:
            warn(f"left out the ids {listed(ids)} of {origin}: keep one with var (--var)")
            frame = frame.drop(columns=ids)
        return frame[list(wanted)] if wanted else without_quality(frame), ""
    if frame.index.is_unique and not wanted and not _is_text(frame[keys[0]]):
        raise InputError(
            f"the numbers in {keys[0]!r} of {origin} could name series or be one, since no time "
            f"comes twice: list the columns of values with var (--var), and this one if it is"
        )
    labels = frame[keys[0]].map(_spelled)
    for key in keys[1:]:
        labels = labels + " " + frame[key].map(_spelled)
    _warn_of_spellings(labels.unique(), origin)
    values = frame[list(wanted)] if wanted else _measurements(frame.drop(columns=keys), labels)
    if not wanted and (left_out := frame.columns.difference([*keys, *values], sort=False)).size:
        note(f"{origin}: left out as no values: {listed(left_out)}")
    wide = values.set_axis(pd.MultiIndex.from_arrays([time, labels])).unstack()
    wide = wide.reindex(columns=labels.unique(), level=1)
    if wide.index.dtype.kind in "OT" and isinstance(wide.index[0], str):
        wide = wide.reindex(frame.index.unique())  # text has no order but the table's
    names = wide.columns.droplevel(0) if values.shape[1] == 1 else wide.columns.swaplevel()
    told = f" of {listed(values.columns)}, one for each {' and '.join(map(str, keys))}"
    return wide.set_axis(column_names(names), axis=1), told


def _spelled(key: object) -> str:
    return str(int(key)) if isinstance(key, float) and key.is_integer() else str(key)


def _warn_of_spellings(names: Iterable[str], origin: object) -> None:
    alike = defaultdict(list)
    for name in names:
        alike[unicodedata.normalize("NFKC", name).casefold().strip(" .\0")].append(name)
    if twins := next((own for own in alike.values() if len(own) > 1), None):
        warn(
            f"{listed(map(repr, twins))} of {origin} are separate series: if one, spell it one way"
        )


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "biufc"


def _ids_among(frame: pd.DataFrame) -> list[Hashable]:
    named = [i for i, name in enumerate(frame.columns) if isinstance(name, str)]
    codes = [i for i in named if re.fullmatch("[A-Z]{2}", frame.columns[i])]
    if len(codes) == frame.shape[1] > 3 and frame.index.is_unique:  # among states, ID is Idaho
        return []
    named = [i for i in named if is_key_name(frame.columns[i])]
    ids = (i for i in named if is_id(frame.columns[i], frame.iloc[:, i]))
    return [frame.columns[i] for i in ids if not _is_text(frame.iloc[:, i])]


def _measurements(frame: pd.DataFrame, labels: pd.Series) -> pd.DataFrame:
    """Without what describes a series, such as its latitude, and never varies within one."""
    numbers = frame.select_dtypes(["number", "bool"])
    numbers = without_quality(numbers.drop(columns=_ids_among(numbers)))
    numbers = numbers.drop(columns="Unnamed: 0", errors="ignore")  # pandas's old index
    varies = (numbers.groupby(labels.to_numpy()).nunique() > 1).any()
    return numbers.loc[:, varies] if varies.any() else numbers


def _find_keys(
    frame: pd.DataFrame, wanted: Sequence[Hashable], origin: object
) -> tuple[list[Hashable], pd.Index | None]:
    """The first columns that, with the time, tell all rows apart; and that time."""
    n_rows = len(frame)
    n_times = frame.index.nunique()
    suspect = None
    for keys in _candidates(frame, wanted) if n_rows else ():
        rest = (frame[name] for name in frame.columns if name not in keys)
        if all(map(_is_text, rest)):
            continue
        columns = [frame[key].values for key in keys]  # by name, one could be the index's too
        series = frame.groupby(columns, sort=False, dropna=False, observed=True).ngroup().to_numpy()
        if not _may_be_keys(frame, keys, series, n_times):
            continue
        time = frame.index
        if not pd.MultiIndex.from_arrays([time, series]).is_unique and isinstance(
            time.dtype, np.dtype
        ):
            time = pd.Index(unfolded(time.to_numpy(), series), name=time.name)
        twice = pd.MultiIndex.from_arrays([time, series]).duplicated()
        if not twice.any():
            return keys, time
        is_plain_key = len(keys) == 1 and (
            _is_text(frame[keys[0]]) or is_id(keys[0], frame[keys[0]])
        )
        if suspect is None and is_plain_key and 2 * n_times <= n_rows:
            row = int(twice.argmax())
            suspect = keys[0], f"{frame[keys[0]].iloc[row]} at {frame.index[row]}"
    if suspect is not None:
        raise InputError(
            f"{origin} seems to have a row for each time and {suspect[0]!r}, but some pairs come "
            f"twice, as {suspect[1]}: remove those, or give each series its own column"
        )
    return [], None


def _may_be_keys(
    frame: pd.DataFrame, keys: list[Hashable], series: np.ndarray, n_times: int
) -> bool:
    n_rows = len(frame)
    n_series = int(series.max()) + 1
    if not 1 < n_series <= n_rows / 2:
        return False
    is_named = [is_id(key, frame[key]) for key in keys]
    if not all(
        named or _is_text(frame[key]) or is_key_name(key)
        for key, named in zip(keys, is_named, strict=True)
    ):
        # A mere number is a key only if most times have most of its values.
        return n_rows >= max(1.5, n_series / 2) * n_times
    in_blocks = np.count_nonzero(np.diff(series)) == n_series - 1
    is_sorted = frame.index.is_monotonic_increasing or frame.index.is_monotonic_decreasing
    if in_blocks:  # one after another in time, they are runs of the same series
        return not is_sorted
    return any(is_named) or n_rows > (1 + _REPEATED_BY_CHANCE) * n_times


def _candidates(frame: pd.DataFrame, wanted: Sequence[Hashable]) -> Iterator[list[Hashable]]:
    """Single columns before several, and text and ids before other numbers."""
    free = [name for name in frame.columns if name not in wanted and not is_flag_name(name)]
    free = [name for name in free if not _ZONE_NAME.fullmatch(str(name))]
    text = [name for name, dtype in frame.dtypes[free].items() if dtype.kind not in "biufc"]
    remarks = [name for name in text if _REMARK_NAME.fullmatch(str(name))]
    text = [n for n in text if n not in remarks and 2 * frame[n].nunique() <= len(frame)]
    ids = [name for name in _ids_among(frame) if name in free]
    yield from ([name] for name in (*text, *ids))
    if frame.index.is_unique:
        return
    yield from [text] * (len(text) > 1)
    counts = frame[[n for n in free if n not in (*text, *ids, *remarks)]].nunique(dropna=False)
    numbers = list(counts.index[(counts > 1) & (2 * counts <= len(frame))])
    numbers.sort(key=lambda name: not is_key_name(name))
    yield from ([name] for name in (*numbers[:_MOST_CANDIDATES], *remarks))
    varying = [name for name in (*text, *ids) if frame[name].nunique() > 1]
    for size in (2, 3):
        yield from map(list, itertools.combinations([*varying, *numbers][:_MOST_CANDIDATES], size))
