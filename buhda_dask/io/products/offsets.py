"""Whether a Sentinel-2 scene's counts still hold the 1000 that ESA adds from baseline 04.00 on.

The date cannot tell: ESA has reprocessed old scenes, and some distributors take the offset off.
What the scene's papers say is therefore checked against its values.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._errors import InputError
from ..places import Place
from ..rasters import Band, bands_of, thumbnail
from .files import SAFE_NAME, Scene
from .loose import ADVICE, OFFSET, SINCE, have_offset

_BASELINE = 4.0
_VEGETATION = 4  # in SCL
_UNUSABLE = (0, 1, 3, 8, 9, 10, 11)
_GREEN = 1500  # counts by which leaves reflect more near infrared than red
_FEWEST_PIXELS = 16
_DARKEST_PERCENT = 5
_MARGIN = 100  # counts


def _is_late(scene: Scene) -> bool:
    return bool(np.datetime64(scene.date) >= SINCE)


class Offsets:
    """Of some scenes. `known` holds what earlier ones showed, and is given what these show."""

    def __init__(self, scenes: list[Scene], choice: str | None, known: dict[str, bool]) -> None:
        self._scenes = scenes
        self._choice = choice
        self._known = known
        self._said: dict[Scene, tuple[bool, str] | None] = {}
        self._shown: dict[Scene, bool | None] = {}

    def of(self, scene: Scene, band: Band) -> tuple[bool, str]:
        """Return whether the scene holds the offset, and what says so."""
        if self._choice is not None:
            return bool(have_offset(self._choice, np.array(scene.date, "M8[s]"))), "boa_offset"
        said = (True, "the file") if band.offset else self._papers(scene)
        if said is not None and not said[0]:  # nobody adds it unsaid
            return said
        side = "late" if _is_late(scene) else "early"
        if (shown := self._values(scene)) is not None:
            self._known[side] = shown
            return said if said and shown else (shown, "the darkest values")
        votes = set(self._nearest(scene)) or {self._known.get(side)} - {None}
        if said is not None and (votes != {False} or band.place.suffix == ".jp2"):
            return said
        if len(votes) == 1 or _is_hidden(scene):
            return bool(votes and votes.pop()), "the scenes beside them"
        raise InputError(
            f"neither its metadata nor its values tell whether the scene {scene.name} holds ESA's "
            f"offset of {OFFSET} counts: {ADVICE}"
        )

    def _papers(self, scene: Scene) -> tuple[bool, str] | None:
        if scene not in self._said:
            place = next(iter(next(iter(scene.files.values())).values()))
            self._said[scene] = _by_stac(scene, place) or _by_esa(scene, place)
        return self._said[scene]

    def _values(self, scene: Scene) -> bool | None:
        if scene not in self._shown:
            self._shown[scene] = _shows_offset(scene)
        return self._shown[scene]

    def _nearest(self, scene: Scene) -> Iterator[bool]:
        """What the nearest earlier and later scenes show, of those that are like it on paper."""
        at = self._scenes.index(scene)
        said = self._papers(scene)
        for others in (self._scenes[:at][::-1], self._scenes[at + 1 :]):
            for other in others:
                is_alike = _is_late(other) == _is_late(scene)
                if is_alike and self._papers(other) == said and self._values(other) is not None:
                    yield bool(self._values(other))
                    break


def _by_stac(scene: Scene, place: Place) -> tuple[bool, str] | None:
    """Earth Search's items give an offset for each band even where it has been taken off."""
    folder = place.parent
    names = [f"{scene.name}.json"]
    if f"{scene.date:%Y%m%d}" in folder.name:  # the folder is the scene's own
        names += [name for name in folder.names() if name.endswith(".json")]
    for document in (folder / name for name in dict.fromkeys(names)):
        if not document.exists():
            continue
        try:
            item = json.loads(document.read())
            properties = item["properties"]
            if properties.get("earthsearch:boa_offset_applied"):
                return False, "the STAC item"
            if baseline := properties.get("s2:processing_baseline"):
                return float(baseline) >= _BASELINE, "the STAC item"
            assets = item["assets"].values()
            bands = [band for asset in assets for band in asset.get("raster:bands", [asset])]
            scaled = [band for band in bands if {"scale", "raster:scale"} & band.keys()]
            if scaled:
                return any(b.get("offset", b.get("raster:offset")) for b in scaled), "the STAC item"
        except (ValueError, KeyError, TypeError, AttributeError):
            continue  # it is no STAC item
    return None


def _by_esa(scene: Scene, place: Place) -> tuple[bool, str] | None:
    path = str(place).replace("\\", "/")
    root = place.parent
    for _ in range(path.partition("/GRANULE/")[2].count("/") + ("/GRANULE/" in path)):
        root = root.parent
    document = root / "MTD_MSIL2A.xml"
    text = document.read().decode(errors="replace") if document.exists() else ""
    # In a folder of several scenes' files, the document may be of another scene.
    if "BOA_QUANTIFICATION" in text and (root != place.parent or f"{scene.date:%Y%m%d}" in text):
        return bool(re.search(r"<BOA_ADD_OFFSET[^>]*>\s*-[1-9]", text)), document.name
    baselines = SAFE_NAME.findall(path)
    return (int(baselines[-1]) >= 100 * _BASELINE, "the baseline") if baselines else None


def _sample(scene: Scene, layers: tuple[str, ...], like: np.ndarray | None = None) -> Any:
    """Return a thumbnail, in counts, of the first of these layers that the scene has; or None."""
    sizes = next((scene.files[layer] for layer in layers if layer in scene.files), None)
    bands = bands_of(sizes[max(sizes)]) if sizes else None
    return thumbnail(bands[0], None if like is None else like.shape) if bands else None


def _darkest(values: np.ndarray, usable: np.ndarray) -> float:
    is_few = (usable := usable & (values > 0)).sum() < _FEWEST_PIXELS
    return np.nan if is_few else float(np.percentile(values[usable], _DARKEST_PERCENT))


def _shows_offset(scene: Scene) -> bool | None:
    """No count lies far below an offset. And leaves reflect under 0.1 of visible light."""
    visible = _sample(scene, ("B04", "B02", "B03"))
    values = _sample(scene, ("B12", "B11", "B05", "B08", "B8A")) if visible is None else visible
    if values is None:
        return None
    classes, infrared = _sample(scene, ("SCL",), values), _sample(scene, ("B08", "B8A"), values)
    is_green = np.zeros(values.shape, bool) if infrared is None else infrared - values > _GREEN
    leaves = _darkest(values, is_green if classes is None else classes == _VEGETATION)
    if leaves < OFFSET - _MARGIN or _darkest(values, values > 0) < OFFSET / 2:
        return False
    return True if visible is not None and leaves > OFFSET + _MARGIN else None


def _is_hidden(scene: Scene) -> bool:
    """Whether no pixel of it will count."""
    classes = _sample(scene, ("SCL",))
    return classes is not None and bool(np.isin(np.nan_to_num(classes), _UNUSABLE).all())
