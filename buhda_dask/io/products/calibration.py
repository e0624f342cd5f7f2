"""From counts to reflectance: by the file, else by the scene's metadata, else by the guide."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from ..places import Place
from ..rasters import Band, bands_of, thumbnail
from .facts import LANDSAT, LARGEST_REFLECTANCE, SENTINEL_2, Product
from .files import SAFE_NAME, Scene

GUESSED = "its date and its darkest vegetation"

_OFFSET_BASELINE = 400
_OFFSET_SINCE = datetime.datetime(2022, 1, 25)
_SENTINEL_BANDS = ("B01 B02 B03 B04 B05 B06 B07 B08 B8A B09 B10 B11 B12").split()  # noqa: SIM905
_VEGETATION = 4  # in SCL
_FEWEST_PIXELS = 16
_DARKEST_PERCENT = 5
_MARGIN = 0.01  # of reflectance, by which pixels must contradict a scene's date


class Calibration(NamedTuple):
    scale: float
    offset: float
    source: str


class Calibrator:
    """Of one product's scenes. Each scene's metadata is read once."""

    def __init__(self, product: Product, scenes: list[Scene], has_offset: dict[str, bool]) -> None:
        """`has_offset` holds what other scenes have shown, and is given what these show."""
        self._known = has_offset
        self._product, self._scenes = product, scenes
        self._documents: dict[Scene, str] = {}
        self._evidence: dict[Scene, bool | None] = {}

    def __call__(self, scene: Scene, layer: str, band: Band) -> Calibration:
        product = self._product
        if band.offset or (band.scale != 1 and product is not SENTINEL_2):
            return Calibration(band.scale, band.offset, "the file")
        if band.dtype.kind == "f" and not (thumbnail(band) > LARGEST_REFLECTANCE).any():
            return Calibration(1.0, 0.0, "the file")
        if product is SENTINEL_2:
            return self._of_sentinel(scene, layer, band.place)
        if product is LANDSAT and (given := self._of_landsat(scene, layer, band.place)):
            return given
        return Calibration(product.scale, product.offset, "the guide")

    def _document(self, scene: Scene, candidates: list[Place]) -> str:
        if scene not in self._documents:
            found = next((place for place in candidates if place.exists()), None)
            self._documents[scene] = found.read().decode(errors="replace") if found else ""
        return self._documents[scene]

    def _of_landsat(self, scene: Scene, layer: str, place: Place) -> Calibration | None:
        names = [f"{scene.name}_MTL.{ending}" for ending in ("txt", "xml", "json")]
        text = self._document(scene, [place.parent / name for name in names])
        # The same keys come again further down, with the values of Level 1.
        group = text.partition("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS")[2].partition("LEVEL1_")[0]
        scale, offset = (
            re.search(rf"REFLECTANCE_{part}_BAND_{layer[-1]}\b[\s\"=:>]+([-+.\deE]+)", group)
            for part in ("MULT", "ADD")
        )
        return Calibration(float(scale[1]), float(offset[1]), "MTL") if scale and offset else None

    def _of_sentinel(self, scene: Scene, layer: str, place: Place) -> Calibration:
        product, path = self._product, str(place).replace("\\", "/")
        root = place.parent
        for _ in range(path.partition("/GRANULE/")[2].count("/") + ("/GRANULE/" in path)):
            root = root.parent
        text = self._document(scene, [root / "MTD_MSIL2A.xml"])
        counts = re.search(r"BOA_QUANTIFICATION_VALUE[^>]*>\s*([\d.]+)", text)
        # In a folder of several scenes' files, the document may be of another scene.
        if counts and (root != place.parent or f"{scene.date:%Y%m%d}" in text):
            number = _SENTINEL_BANDS.index(layer)
            added = re.search(rf'<BOA_ADD_OFFSET band_id="{number}">\s*([-\d.]+)', text)
            offset = float(added[1]) / float(counts[1]) if added else 0.0
            return Calibration(1 / float(counts[1]), offset, "MTD_MSIL2A.xml")
        if baselines := SAFE_NAME.findall(path):
            has_offset = int(baselines[-1]) >= _OFFSET_BASELINE
            return Calibration(product.scale, product.offset * has_offset, "the baseline")
        return Calibration(product.scale, product.offset * self._has_offset(scene), GUESSED)

    def _has_offset(self, scene: Scene) -> bool:
        """The date alone cannot tell: old scenes were reprocessed, and some archives remove it.

        A scene that shows nothing follows the nearest that does, on its side of the change.
        """
        is_late = scene.date >= _OFFSET_SINCE
        side = "late" if is_late else "early"
        alike = [other for other in self._scenes if (other.date >= _OFFSET_SINCE) == is_late]
        for other in sorted(alike, key=lambda s: (s is not scene, abs(s.date - scene.date))):
            if other not in self._evidence:
                self._evidence[other] = _shows_offset(other)
            if (shown := self._evidence[other]) is not None:
                self._known[side] = shown
                return shown
        return self._known.get(side, is_late)


def _shows_offset(scene: Scene) -> bool | None:
    """Leaves reflect under 0.1 of red light, so their counts show whether 0.1 was added."""
    red, classes = (_coarsest(scene, layer) for layer in ("B04", "SCL"))
    if red is None:
        return None
    values = thumbnail(red) * SENTINEL_2.scale
    usable = values > 0
    if classes is not None:
        usable &= thumbnail(classes, values.shape) == _VEGETATION
    if usable.sum() < _FEWEST_PIXELS:
        return None
    excess = np.percentile(values[usable], _DARKEST_PERCENT) + SENTINEL_2.offset
    if excess < -_MARGIN:
        return False
    return True if excess > _MARGIN and classes is not None else None


def _coarsest(scene: Scene, layer: str) -> Band | None:
    sizes = scene.files.get(layer)
    bands = bands_of(sizes[max(sizes)]) if sizes else None
    return bands[0] if bands else None
