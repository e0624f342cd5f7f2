"""`open_panel`: from files of any supported kind to one DataArray."""

import os
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from zarr.abc.store import Store

from .._errors import InputError, UnknownNameError, listed
from ..inputs.times import choose_dim
from .finding import Paths, find_files, is_path
from .joining import FILE_NUMBER
from .layers import (
    numbers_of,
    quality_rule,
)
from .months import months_of, within_months
from .names import is_named, split_at_commas
from .places import Place
from .precedent import Precedent
from .products.facts import INDICES, PRODUCTS
from .products.files import scenes_among
from .products.loose import CHOICES
from .requested import (
    Wanted,
    open_joined,
    open_stacked,
)
from .sources import Layout
from .stores import GivenStore
from .subjects import runs_by_subject
from .tables.cells import TableFormat
from .transforms import TRANSFORMS, transformed


def open_panel(
    path: Paths,
    *,
    var: str | Sequence[str] | None = None,
    dim: Hashable | None = None,
    group: str | None = None,
    transform: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    nodata: float | str | Sequence[float | str] | None = None,
    qa: str | int | os.PathLike[str] | None = None,
    qa_keep: int | Sequence[int] | None = None,
    qa_drop_bits: int | Sequence[int] | None = None,
    normalized_difference: Sequence[str] | None = None,
    index: str | None = None,
    boa_offset: str | None = None,
    months: str | int | Sequence[int] | None = None,
    exclude: str | Sequence[str] | None = None,
    stack: str | None = None,
    runs: bool = False,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: dict[str, Any] | None = None,
) -> xr.DataArray:
    """Open zarr, NetCDF, rasters, NIfTI, CIFTI, GIFTI or tables. The first four are read lazily.

    Parameters
    ----------
    path : path, fsspec URL, glob, or a list of them
        Several files are joined along time.
    var : name or names, optional
        The variables, bands or columns. Several variables lie along a dimension ``variable``.
        Of a known product, also ``blue``, ``green``, ``red``, ``nir``, ``swir1`` and ``swir2``.
    dim : str, optional
        The time dimension or column, where that is not plain.
    group : str, optional
        A group of a zarr store or NetCDF file, or a sheet of a workbook.
    transform : "log", "diff" or "log-return", optional
        The last two drop the first step.
    sep, decimal, encoding, date_format : str, optional
        For a table in which they are ambiguous: as ``";"``, ``","``, ``"cp1250"``, ``"%d/%m/%Y"``.
        ``date_format`` also finds the date in the name of a file or a band.
    nodata : number or numbers, optional
        Further values that are gaps. In a table they may be words.
    qa : name or glob, optional
        A quality layer: a variable, a band, a word in the files' names, or files matched by date.
    qa_keep, qa_drop_bits : int or ints, optional
        Its values to keep, or its bits (from 0) that reject a value. What it rejects is a gap.
    normalized_difference : (a, b), optional
        In place of ``var``: (a − b) / (a + b) of these variables, bands or files.
    index : "ndvi", "ndmi", "nbr" or "ndwi", optional
        In place of ``var``: from the bands of Landsat Collection 2 Level 2, Sentinel-2 L2A or HLS,
        as reflectances and without cloud, shadow or snow.
    boa_offset : "all", "none" or "since-2022", optional
        Which Sentinel-2 scenes hold ESA's offset of 1000 counts, where their files cannot tell.
    months : str, int or ints, optional
        Keep these months of each year: as ``"6-9"``, ``"11-2"`` or ``[6, 7, 8]``.
    exclude : name or names, optional
        Columns, variables or bands to leave out. ``*`` stands for any text.
    stack : str, optional
        The files are more series on one time axis, along this new dimension.
    runs : bool
        With ``stack``: files whose paths differ only in ``run-`` and ``ses-`` follow each other in
        time, and the coordinate ``run`` numbers them.
    scratch : path, optional
        Where a large ``.nii.gz`` is decompressed. A worker that cannot see it is slow.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    xarray.DataArray
        With NaN for gaps, for `detect` or `detect_each`.

    Examples
    --------
    >>> import pandas as pd
    >>> pd.DataFrame({"year": range(2000, 2010), "rain": 1.5}).to_csv("rain.csv", index=False)
    >>> dict(open_panel("rain.csv").sizes)
    {'time': 10, 'series': 1}
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    opener = Opener(**options)
    if isinstance(path, Store):
        return opener.open([GivenStore(str(path), store=path)])
    return opener.open(opener.without_quality(find_files(path, storage_options)))


class Opener:
    """The options of `open_panel`, checked."""

    def __init__(self, **options: Any) -> None:
        get = options.get
        self._transform = get("transform")
        self._stack = get("stack")
        self._index = get("index")
        self._has_runs = bool(get("runs"))
        if self._transform not in (None, *TRANSFORMS):
            raise InputError(
                f"transform must be one of {listed(TRANSFORMS)}, not {self._transform!r}"
            )
        if self._stack is not None and not (isinstance(self._stack, str) and self._stack):
            raise InputError(f'stack names the new dimension, as "subject", not {self._stack!r}')
        if get("boa_offset") not in (None, *CHOICES):
            raise InputError(
                f"boa_offset must be one of {listed(CHOICES)}, not {get('boa_offset')!r}"
            )
        self.months = None if get("months") is None else months_of(get("months"))
        pair = _pair(self._index, get("normalized_difference"), get("var"))
        exclude = _names(get("exclude"))
        qa = get("qa")
        if any(is_named(name, p) for name in pair for p in split_at_commas(exclude, ())):
            raise InputError(f"the index needs both {' and '.join(pair)}: exclude neither")
        marks, words = _numbers_and_words(get("nodata"))
        quality_files = find_files(options["qa"], get("storage_options")) if is_path(qa) else []
        self.wanted = Wanted(
            names=pair or _names(get("var")),
            is_ratio=bool(pair),
            is_index=self._index is not None,
            nodata=numbers_of("nodata", marks),
            quality=None if quality_files or qa is None else str(qa),
            quality_files=quality_files,
            rule=quality_rule(get("qa_keep"), get("qa_drop_bits")),
            boa_offset=get("boa_offset"),
        )
        spelling = TableFormat(
            get("sep"), get("decimal"), get("encoding"), get("date_format"), words
        )
        self.layout = Layout(get("dim"), get("group"), spelling, get("scratch"), exclude, None)

    def without_quality(self, places: list[Place]) -> list[Place]:
        taken = {place.url for place in self.wanted.quality_files}
        return [place for place in places if place.url not in taken] or places

    def open(self, places: list[Place]) -> xr.DataArray:
        array = self.open_all_months(places, self.wanted.quality_files, None)
        if self.months is not None:
            array = within_months(array, self.layout.dim, self.months)
        if FILE_NUMBER in array.coords:  # only `--runs` needs it
            numbers = array[FILE_NUMBER].values
            array = array.drop_vars(FILE_NUMBER)
            array.encoding[FILE_NUMBER] = numbers
        return array

    def open_all_months(
        self, places: list[Place], quality_files: list[Place], precedent: Precedent | None
    ) -> xr.DataArray:
        """Open some of an archive's files, with their quality files, as a `precedent` says."""
        wanted = self.wanted._replace(quality_files=quality_files)
        try:
            layout = self.layout._replace(precedent=precedent)
            if self._stack is None:
                array = open_joined(places, wanted, layout)
            else:
                groups = runs_by_subject(places) if self._has_runs else [[p] for p in places]
                array = open_stacked(groups, wanted, layout, self._stack)
        except UnknownNameError as error:
            if self._index is None:
                raise
            raise _unknown_index(places, wanted, error) from error
        if self._index is not None:
            array = array.rename(self._index.lower())
        if self._transform is not None:
            array = transformed(array, choose_dim(array, self.layout.dim), self._transform)
        others = f" and {len(places) - 1} more" * (len(places) > 1)
        array.encoding["source"] = f"{places[0]}{others}"
        return array


def _unknown_index(places: list[Place], wanted: Wanted, error: InputError) -> InputError:
    if scenes_among(places):
        return InputError(
            "index reads these scenes by their maker's names, dates and quality layer: drop "
            "--stack, --group and --date-format, and give another quality layer as a glob, "
            'such as --qa "*_QA_RADSAT.TIF"'
        )
    return InputError(
        f"index needs files of {listed(p.title for p in PRODUCTS)} under their makers' names, "
        f"or layers called {' and '.join(wanted.names)}, but {error}. Name the two bands with "
        "--normalized-difference"
    )


def _names(given: Any) -> list[str]:
    several = [] if given is None else [given] if isinstance(given, str | int) else given
    return list(dict.fromkeys(map(str, several)))


def _numbers_and_words(nodata: Any) -> tuple[list[Any], tuple[str, ...]]:
    """A table may mark its gaps with words."""
    given = nodata.split(",") if isinstance(nodata, str) else [] if nodata is None else nodata
    marks = list(given) if np.iterable(given) else [given]
    words = tuple(
        mark.strip()
        for mark in marks
        if isinstance(mark, str) and pd.isna(pd.to_numeric(mark, errors="coerce")) and mark != "nan"
    )
    return [mark for mark in marks if str(mark).strip() not in words], words


def _pair(index: str | None, given: Sequence[str] | None, var: Any) -> list[str]:
    if index is not None:
        if str(index).lower() not in INDICES:
            raise InputError(f"index must be one of {listed(INDICES)}, not {index!r}")
        if given or _names(var):
            raise InputError("give only one of index, var and normalized_difference")
        return list(INDICES[index.lower()])
    pair = [] if isinstance(given, str) else _names(given)
    if given and (_names(var) or len(pair) != 2):
        raise InputError(
            'normalized_difference takes two names, as ("B08", "B04"), in place of var'
        )
    return pair
