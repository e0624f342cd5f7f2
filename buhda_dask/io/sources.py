"""Files of one kind, from which layers are opened by name."""

import os
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._errors import InputError, describe, listed
from ..inputs.decoding import is_among, with_gaps
from .finding import kind_of
from .layers import pooled_layers
from .names import chosen_names
from .places import Place
from .precedent import Precedent
from .stores import Choice, open_stores
from .tables.cells import TableFormat
from .tables.read import read_tables


class Layout(NamedTuple):
    """How to find things in the files."""

    dim: Hashable | None
    group: str | None
    spelling: TableFormat
    scratch: str | os.PathLike[str] | None
    exclude: list[str]
    precedent: Precedent | None  # of a watch, whose files are opened a scene at a time


class Files:
    def __init__(self, places: list[Place], layout: Layout) -> None:
        kinds = {kind_of(place): place for place in places}
        if len(kinds) > 1:
            examples = listed(f"{kind}, as {place.name}" for kind, place in kinds.items())
            raise InputError(f"the files are of several kinds ({examples}): give one kind")
        self.kind = next(iter(kinds))
        self._places = places
        self._layout = layout
        if self.kind != "table" and any(layout.spelling[:3]):
            raise InputError(f"sep, decimal and encoding are for tables, not {places[0]}")
        if self.kind != "table" and (words := layout.spelling.gap_words):
            raise InputError(f"nodata takes numbers, and words only for a table, not {words[0]!r}")
        if self.kind == "geotiff":
            from .raster_layers import Rasters

            self._rasters = Rasters(places, layout.spelling.date_format, layout.precedent)

    def open(self, names: list[str], nodata: list[float], quality: str | None) -> xr.DataArray:
        """`quality` names a layer that is no series."""
        array = self._open(names, nodata, quality)
        if nodata and self.kind in ("table", "nifti", "gifti"):
            array = with_gaps(array, is_among(array.variable, np.array(nodata)))
        return array

    def open_quality(self, name: str | None) -> xr.DataArray:
        """Its flags as they are stored, with the mark for "unknown" in the attribute `nodata`."""
        return self._open([name] if name else [], None, None)

    def _open(
        self, names: list[str], nodata: list[float] | None, quality: str | None
    ) -> xr.DataArray:
        first = self._places[0]
        layout = self._layout
        is_scan = self.kind in ("nifti", "gifti")
        if (layout.group is not None and (is_scan or self.kind == "geotiff")) or (
            is_scan and (names or layout.exclude)
        ):
            raise InputError(f"{first} has no groups or variables to choose among: drop the option")
        try:
            return self._read(names, nodata, quality)
        except OSError as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"cannot read {first}: {describe(error)}") from error

    def _read(
        self, names: list[str], nodata: list[float] | None, quality: str | None
    ) -> xr.DataArray:
        dim, group, spelling, scratch, exclude, precedent = self._layout
        is_quality = nodata is None
        choice = Choice(
            names=names,
            dim=dim,
            group=group,
            nodata=nodata,
            date_format=spelling.date_format,
            exclude=[] if is_quality else exclude,
            quality=quality,
            precedent=precedent,
        )
        if self.kind == "table":
            return read_tables(self._places, choice, spelling)
        if self.kind == "nifti":
            from .nifti import open_niftis

            return open_niftis(self._places, scratch)
        if self.kind == "gifti":
            from .surfaces import open_giftis

            return open_giftis(self._places)
        if self.kind != "geotiff":
            return open_stores(self._places, self.kind, choice)
        rasters = self._rasters
        names = [part for n in names for part in ([n] if rasters.has(n) else n.split(","))]
        if choice.exclude:
            known = names or [name for name in rasters.layer_names() if name != quality]
            names = chosen_names(known, [], choice.exclude, self._places[0])
        if not names:
            return rasters.open(None, nodata, quality)
        return pooled_layers({name: rasters.open(name, nodata, quality) for name in names})
