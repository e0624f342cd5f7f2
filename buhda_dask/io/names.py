"""What the name of a file or a band says: its date, and which layer of a product it is."""

import datetime
import fnmatch
import itertools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from .._errors import InputError, UnknownNameError, listed

_YEAR = r"(?<!\d)((?:19|20)\d\d)"
_MONTH_DAY = r"(?:(\d\d)(\d\d)|[-_./](\d\d)[-_./](\d\d))"
_CLOCK = r"[T _-]?(\d\d)[-:]?(\d\d)[-:]?(\d\d)(?!\d)"
_THIRDS = "%Y%m dekad"
_PATTERNS = (
    (_YEAR + _MONTH_DAY + _CLOCK, "%Y%m%d%H%M%S"),
    (_YEAR + _MONTH_DAY + r"[T _]?(\d\d):?(\d\d)(?![\dA-Za-z])", "%Y%m%d%H%M"),
    (_YEAR + _MONTH_DAY + r"(?!\d)", "%Y%m%d"),
    (_YEAR + r"(\d{3})T?(\d{6})(?!\d)", "%Y%j%H%M%S"),
    (r"(?<=L[A-Z]\d{7})(\d{4})(\d{3})(?=[A-Z]{3})", "%Y%j"),  # Landsat's older scene names
    (_YEAR + r"[-_.]?(\d{3})(?![\dm])", "%Y%j"),
    (_YEAR + r"\.(\d\d)\.([123])(?!\d)", _THIRDS),
    (_YEAR + r"[-_.]?(\d\d)(?![\dm]|[-_.]\d\d?(?![\dm]))", "%Y%m"),
    (r"(?<!\d[-_.])(?<!\d)(\d\d)[-_.]" + _YEAR + r"(?!\d)", "%m%Y"),
    (r"(?<!\d\d[-_.])" + _YEAR + r"(?!\d)", "%Y"),
)
_FIELDS = {"Y": r"\d{4}", "j": r"\d{3}", "b": "[A-Za-z]{3}", "B": "[A-Za-z]+", "%": "%"}
_MOST_DATES_IN_A_NAME = 3

Dates = list[datetime.datetime | None]


class _Reading(NamedTuple):
    place: tuple[int, int]  # in the first name that has it: the start, and minus the length
    dates: Dates

    @property
    def distinct(self) -> int:
        return len(set(self.dates) - {None})


def dates_in(names: list[str], date_format: str | None = None) -> Dates:
    """Of the readings that tell most of the names apart, the one that comes first in them.

    A path and row, or a version, varies too little. A processing date follows the acquisition's.
    """
    patterns = _PATTERNS if date_format is None else ((_as_pattern(date_format), date_format),)
    readings = [reading for pattern in patterns for reading in _readings(names, *pattern)]
    if not readings:
        return [None] * len(names)
    most = max(reading.distinct for reading in readings)
    telling = [reading for reading in readings if 2 * reading.distinct > most or most == 1]
    # Overlapping tiles share an acquisition date, but each has a processing date of its own.
    telling += [r for r in readings if r.distinct > 2 and r.place[1] <= -7]
    return min(telling, key=lambda r: (2 * r.dates.count(None) > len(names), r.place)).dates


def dates_of_files(paths: list[str], date_format: str | None) -> Dates:
    """By their names or, where those all agree, by their folders' names."""
    folders, _, names = zip(*(path.rpartition("/") for path in paths), strict=True)
    dates = dates_in([name.rpartition(".")[0] for name in names], date_format)
    if len(set(dates)) > 1:
        return dates
    by_folder = dates_in(list(folders), date_format)
    return by_folder if len(set(by_folder)) > 1 else dates


def _as_pattern(date_format: str) -> str:
    pieces = re.split(r"%(.)", date_format)
    if len(pieces) == 1:
        raise InputError(f"{date_format!r} is no date format: write it as %Y%m%d or %d-%m-%Y")
    parts = (_FIELDS.get(p, r"\d\d?") if i % 2 else re.escape(p) for i, p in enumerate(pieces))
    return rf"(?<!\d)({''.join(parts)})(?!\d)"


def _readings(names: list[str], pattern: str, layout: str) -> list[_Reading]:
    found = [
        [(match, date) for match in re.finditer(pattern, name) if (date := _date(match, layout))]
        for name in names
    ]
    readings = []
    for k in range(min(max(map(len, found)), _MOST_DATES_IN_A_NAME)):
        first = next(matches[k][0] for matches in found if len(matches) > k)
        dates = [matches[k][1] if len(matches) > k else None for matches in found]
        readings.append(_Reading((first.start(), -len(first[0])), dates))
    return readings


def _date(match: re.Match[str], layout: str) -> datetime.datetime | None:
    text = "".join(match.groups(""))
    if layout == _THIRDS:
        text = f"{text[:6]}{10 * int(text[6]) - 9:02}"
        layout = "%Y%m%d"
    try:
        date = datetime.datetime.strptime(text, layout)
    except ValueError:
        return None
    # strptime also takes a day 366 that the year lacks, and digits that belong to the next field.
    return date if match.re.groups == 1 or date.strftime(layout) == text else None


def names_layer(name: str, layer: str) -> bool:
    return bool(re.search(rf"(?<![A-Za-z\d]){re.escape(layer)}(?![A-Za-z\d])", name, re.I))


def is_named(title: str, name: str) -> bool:
    return title == name or fnmatch.fnmatchcase(title, name)


def split_at_commas(names: Sequence[str], known: Collection[str]) -> list[str]:
    """A name that is known stays whole, as a column's may hold a comma."""
    parts = ([name] if name in known else name.split(",") for name in names)
    return list(dict.fromkeys(part.strip() for name in parts for part in name))


def picked_names(
    known: Sequence[str],
    wanted: Sequence[str],
    origin: object,
    levels: Sequence[tuple[str, ...]] | None = None,
) -> list[str]:
    """The columns asked for. One level of a header picks all the columns under it."""
    levels = levels or [(name,) for name in known]
    picked = []
    for name in split_at_commas(wanted, {*known, *itertools.chain(*levels)}):
        found = [own for own, parts in zip(known, levels, strict=True) if name in (own, *parts)]
        if not found:
            raise UnknownNameError(f"{origin} has no column {name!r}: it has {listed(known, 40)}")
        picked += found
    return list(dict.fromkeys(picked))


def chosen_names(
    known: Sequence[str], wanted: Sequence[str], exclude: Sequence[str], origin: object
) -> list[str]:
    """Those `wanted`, or else all, less those that match `exclude`."""
    patterns = split_at_commas(exclude, known)
    for pattern in patterns:
        if not any(is_named(name, pattern) for name in known):
            raise InputError(f"{origin} has no {pattern!r} to exclude: it has {listed(known, 40)}")
    kept = [n for n in wanted or known if not any(is_named(n, pattern) for pattern in patterns)]
    if not kept:
        raise InputError(f"exclude leaves nothing of {origin}: keep one of {listed(known, 40)}")
    return kept


def layer_words(name: str) -> str:
    """Without what varies between scenes of one layer: dates, tiles, platforms and versions."""
    words = re.split(r"[^A-Za-z\d]+", name)
    return "_".join(w for w in words if re.fullmatch(r"[A-Za-z]{2,}|(?:[bB]|band|QA)\d\d?A?", w))
