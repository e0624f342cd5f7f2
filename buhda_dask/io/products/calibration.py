"""From counts to reflectance: by the file, else by the scene's metadata, else by the guide."""

import re
from typing import NamedTuple

from ..rasters import Band, thumbnail
from .facts import LANDSAT, LARGEST_REFLECTANCE, SENTINEL_2, Product
from .files import Scene
from .offsets import Offsets


class Calibration(NamedTuple):
    scale: float
    offset: float
    source: str


class Calibrator:
    """Of one product's scenes. Each scene's metadata is read once."""

    def __init__(self, product: Product, offsets: Offsets) -> None:
        self._product = product
        self._offsets = offsets
        self._documents: dict[Scene, str] = {}

    def __call__(self, scene: Scene, layer: str, band: Band) -> Calibration:
        product = self._product
        is_packed = (band.scale, band.offset) != (1, 0)
        if is_packed and product is not SENTINEL_2:
            return Calibration(band.scale, band.offset, "the file")
        if band.dtype.kind == "f" and not (thumbnail(band) > LARGEST_REFLECTANCE).any():
            return Calibration(band.scale, band.offset, "the file")
        if product is SENTINEL_2:
            has_offset, source = self._offsets.of(scene, band)
            return Calibration(product.scale, product.offset * has_offset, source)
        if product is LANDSAT and (given := self._of_landsat(scene, layer, band)):
            return given
        return Calibration(product.scale, product.offset, "the guide")

    def _of_landsat(self, scene: Scene, layer: str, band: Band) -> Calibration | None:
        if scene not in self._documents:
            names = [f"{scene.name}_MTL.{ending}" for ending in ("txt", "xml", "json")]
            places = (band.place.parent / name for name in names)
            found = next((place for place in places if place.exists()), None)
            self._documents[scene] = found.read().decode(errors="replace") if found else ""
        # The same keys come again further down, with the values of Level 1.
        text = self._documents[scene].partition("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS")[2]
        group = text.partition("LEVEL1_")[0]
        scale, offset = (
            re.search(rf"REFLECTANCE_{part}_BAND_{layer[-1]}\b[\s\"=:>]+([-+.\deE]+)", group)
            for part in ("MULT", "ADD")
        )
        return Calibration(float(scale[1]), float(offset[1]), "MTL") if scale and offset else None
