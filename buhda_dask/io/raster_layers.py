"""Which bands of some rasters make up a layer, and the date of each."""

from collections import Counter, defaultdict
from datetime import datetime

import numpy as np
import xarray as xr

from .._errors import InputError, UnknownNameError, listed
from ..inputs.columns import QUALITY_NAME
from .names import dates_in, dates_of_files, layer_words, names_layer
from .places import Place
from .precedent import Precedent, short_path
from .rasters import Band, bands_of, stacked


class Rasters:
    """The bands of some files, from which each layer can be picked."""

    def __init__(
        self, places: list[Place], date_format: str | None, precedent: Precedent | None
    ) -> None:
        self._precedent = precedent
        own = set(map(short_path, places))
        self._others = [path for path in precedent.paths if path not in own] if precedent else []
        self._files = [bands for place in places if (bands := bands_of(place))]
        self._format = date_format
        if not self._files:
            raise InputError(f"{places[0]} is a result or has no bands, and is not a panel")
        self._bands_are_dates = len(self._files) + len(self._others) == 1 or all(
            len(bands) > 1 and len(set(self._dates_of_bands(bands)) - {None}) > 1
            for bands in self._files
        )

    def _dates_of_bands(self, bands: list[Band]) -> list[datetime | None]:
        if self._format is None and all(band.date for band in bands):
            return [band.date for band in bands]
        return dates_in([band.name for band in bands], self._format)

    def _name(self, band: Band) -> str:
        return band.name if self._bands_are_dates else band.place.name.rpartition(".")[0]

    def _own_date(self) -> datetime | None:
        """Of a lone file, by its name: one night's scene."""
        name = self._files[0][0].place.name.rpartition(".")[0]
        return dates_in([name], self._format)[0] if len(self._files) == 1 else None

    def _picked(self, layer: str | None) -> list[Band]:
        every = [band for bands in self._files for band in bands]
        if self._bands_are_dates or len(every) == len(self._files):
            if layer is None:
                return every
            named = [band for band in every if names_layer(self._name(band), layer)]
            are_layers = not self._bands_are_dates or self._own_date() is not None
            return named or [b for b in every if b.label == layer and are_layers]
        if layer is None:
            bands = max(self._files, key=len)
            raise InputError(
                f"{bands[0].place} has several bands: choose with --var (var=) from "
                f"{listed(band.label for band in bands)}"
            )
        picked = [
            next((b for b in bands if layer in (b.name, str(b.number))), None)
            for bands in self._files
        ]
        if any(picked) and None in picked:
            raise InputError(f"{self._files[picked.index(None)][0].place} has no band {layer!r}")
        return [band for band in picked if band]

    def has(self, layer: str) -> bool:
        return bool(self._picked(layer))

    def layer_names(self) -> list[str]:
        return self._layer_names([band for bands in self._files for band in bands])

    def _layers(self, bands: list[Band]) -> str:
        return listed(self._layer_names(bands)) or "none that is named"

    def _layer_names(self, bands: list[Band]) -> list[str]:
        names = (
            layer_words(self._name(b))
            if self._bands_are_dates or len(self._files[0]) == 1
            else b.label
            for b in bands
        )
        return list(dict.fromkeys(filter(None, names)))

    def open(
        self, layer: str | None, nodata: list[float] | None, without: str | None
    ) -> xr.DataArray:
        """`without` is the quality layer's name."""
        bands = self._picked(layer)
        if layer is None and without is not None:
            quality = {(band.source, band.number) for band in self._picked(without)}
            bands = [band for band in bands if (band.source, band.number) not in quality]
        if not bands:
            known = self._layers([band for bands in self._files for band in bands])
            raise UnknownNameError(
                f"{self._files[0][0].place} has no band {layer!r}: it has {known}"
            )
        # A lone quality layer serves for all dates.
        if nodata is None and len(self._files) == len(bands) == 1:
            return stacked(bands, nodata)[0]
        dates = self._dates(bands)
        self._check_one_layer(bands, dates)
        if self._precedent is not None and nodata is not None:
            bands = [self._as_before(band, layer, self._precedent) for band in bands]
        if dates is None:
            return stacked(bands, nodata).assign_coords(time=np.arange(1, len(bands) + 1))
        order = np.argsort(dates, kind="stable")
        return stacked([bands[i] for i in order], nodata).assign_coords(time=dates[order])

    def _as_before(self, band: Band, layer: str | None, precedent: Precedent) -> Band:
        """Give a band the tags that it lacks and earlier ones had. Refuse one of another layer."""
        if layer is None and not self._bands_are_dates:
            words = layer_words(self._name(band)).lower()
            known = precedent.words.setdefault(f"{band.transform[:6]} {band.shape}", [words])
            ours = set(words.split("_")) - {""}
            is_alike = any(ours <= (old := set(w.split("_")) - {""}) or ours > old for w in known)
            if not is_alike or (words not in known and QUALITY_NAME.fullmatch(words)):
                raise InputError(
                    f"{band.place} is of another layer than the files of {listed(known)}: narrow "
                    "the glob, or name it as they are"
                )
        stated = band.nodata, band.scale, band.offset
        nodata, scale, offset = precedent.packing.setdefault(f"{layer} {band.dtype}", stated)
        if (band.scale, band.offset) == (1, 0):
            band = band._replace(scale=scale, offset=offset)
        return band._replace(nodata=nodata) if band.nodata is None else band

    def _dates(self, bands: list[Band]) -> np.ndarray | None:
        if self._bands_are_dates:
            dates = self._dates_of_bands(bands)
        else:
            paths = [short_path(band.place) for band in bands]
            dates = dates_of_files(paths + self._others, self._format)[: len(bands)]
            if None in dates and all(band.date for band in bands):
                dates = [band.date for band in bands]
        if len(dates) == 1 and (date := dates[0] or self._own_date()):
            return np.array([date], "datetime64[s]")
        if self._bands_are_dates and len(set(dates)) == 1 and self._format is None:
            return None
        if None in dates:
            band = bands[dates.index(None)]
            raise InputError(
                f"band {band.number} of {band.place} has no date like the others': {band.name!r}; "
                "choose a layer with --var, or give --date-format"
                if self._bands_are_dates
                else f"the name of {band.place} holds no date that begins with the year: name each "
                "file as in ndvi_2020-06-30.tif or A2020182.tif, or give --date-format"
            )
        return np.array(dates, "datetime64[s]")

    def _check_one_layer(self, bands: list[Band], dates: np.ndarray | None) -> None:
        """Scenes may repeat a date, but two variables must never become alternate steps."""
        words = [layer_words(self._name(band)) for band in bands]
        on_date = defaultdict(set)
        for k, band in enumerate(bands):  # tiles lie at other corners, and may have other names
            on_date[0 if dates is None else dates[k], band.transform.c, band.transform.f].add(
                words[k]
            )
        is_mixed = any(len(kinds) > 1 for kinds in on_date.values())
        is_mixed &= dates is not None or max(Counter(words).values()) > 1
        is_mixed |= len({bool(QUALITY_NAME.fullmatch(word)) for word in words}) > 1
        if dates is not None and not is_mixed:  # layers that only a number tells apart
            scenes = Counter(
                (date, band.transform) for date, band in zip(dates, bands, strict=True)
            )
            is_mixed = min(scenes.values()) > 1
        if is_mixed:
            what = "bands" if self._bands_are_dates else "files"
            raise InputError(
                f"dates have several {what}, of several layers ({self._layers(bands)}): choose one "
                "with --var (var=) or a narrower glob, and name a quality layer with --qa"
            )
