"""From paths to the scenes of a known product, each with its files by layer."""

import contextlib
import datetime
import re
from dataclasses import dataclass, field, replace

from ..._errors import IncompleteError, listed
from ..places import Place
from .facts import COMMON_NAMES, PRODUCTS, SENTINEL_2, STAC_NAMES, Product

SAFE_NAME = re.compile(r"S2[A-D]_MSIL2A_\d{8}T\d{6}_N(\d{4})_[^/]*")

_ARCHIVE = re.compile(r"(?:L[CETO]0\d_L2S[PR]|S2[A-D]_MSIL2A)_\w+(?:\.SAFE)?\.(?:tar|tar\.gz|zip)")
_IMAGES = (".tif", ".tiff", ".jp2", ".vrt", ".img")
_APPEEARS_HLS = re.compile(
    r"HLS([LS]30)\.020_(B\d[\dA]|Fmask)_(?:doy)?((?<=doy)\d{7}|\d{8})T?(\d{6})?_aid\d+.*"
)
_DATE_LAYOUTS = {8: "%Y%m%d", 14: "%Y%jT%H%M%S", 15: "%Y%m%dT%H%M%S"}


@dataclass(eq=False)
class Scene:
    name: str
    sensor: str
    date: datetime.datetime
    files: dict[str, dict[int, Place]] = field(default_factory=dict)  # by layer, then by metres

    def meaning(self, product: Product, layer: str) -> str | None:
        """The band's common name, if it has one."""
        pairs = zip(COMMON_NAMES, product.bands[self.sensor], strict=True)
        return next((name for name, bands in pairs if layer in bands.split("|")), None)


def split_name(name: str) -> tuple[str, int | None]:
    """B04_10m is B04 at 10 m."""
    sized = re.fullmatch(r"(.*)_([126]0)m", name)
    return (sized[1], int(sized[2])) if sized else (name, None)


def _as_granule(subset: re.Match[str]) -> str:
    """The name that the whole granule would have, with no particular tile."""
    sensor, layer, day, clock = subset.groups("000000")
    if len(day) == 8:
        with contextlib.suppress(ValueError):  # a name with no real date is then not recognised
            day = f"{datetime.datetime.strptime(day, '%Y%m%d'):%Y%j}"
    return f"HLS.{sensor}.T00XXX.{day}T{clock}.v2.0.{layer}.tif"


def _recognised(place: Place) -> tuple[Product, re.Match[str]] | None:
    path = str(place).replace("\\", "/")
    if place.suffix not in _IMAGES or "_MSIL1C_" in path or "/QI_DATA/" in path:
        return None
    if place.name.startswith("._"):  # macOS keeps a file's attributes there, on other disks
        return None
    if subset := _APPEEARS_HLS.fullmatch(place.name):
        path = _as_granule(subset)
    matches = ((product, product.pattern.search(path)) for product in PRODUCTS)
    return next(((product, match) for product, match in matches if match), None)


def _own_name(layer: str, product: Product, sensor: str) -> str:
    """Return the maker's name of a layer that may have the name of a STAC asset."""
    if layer.lower() == product.quality.lower():
        return product.quality
    if (common := STAC_NAMES.get(layer, layer)) not in COMMON_NAMES:
        return layer
    choices = product.bands[sensor][COMMON_NAMES.index(common)].split("|")
    return choices[-1] if layer == "nir08" else choices[0]


def is_packed_scene(place: Place) -> bool:
    """Whether it is the archive in which USGS or ESA delivers a scene."""
    return bool(_ARCHIVE.fullmatch(place.name))


def is_product_file(place: Place) -> bool:
    return _recognised(place) is not None


def scenes_among(places: list[Place]) -> dict[str, list[Scene]]:
    """By the product's title, in the order of their dates. Other files are passed over."""
    found: dict[str, dict[tuple[str, str], Scene]] = {}
    for place in places:
        if (known := _recognised(place)) is None:
            continue
        product = known[0]
        parts = known[1].groupdict()
        try:
            date = datetime.datetime.strptime(parts["date"], _DATE_LAYOUTS[len(parts["date"])])
        except ValueError:
            continue
        # One acquisition's files have the same names under every processing baseline.
        safe = SAFE_NAME.search(str(place).replace("\\", "/").rpartition("/")[0])
        key = parts["scene"], safe[0] if safe and product is SENTINEL_2 else ""
        scene = Scene(parts["scene"], parts.get("sensor", ""), date)
        scene = found.setdefault(product.title, {}).setdefault(key, scene)
        layer = _own_name(parts["layer"], product, scene.sensor)
        sizes = scene.files.setdefault(layer, {})
        metres = int(parts.get("metres") or 0)
        if metres in sizes:  # another crop or copy of the scene, which counts as a scene
            key = parts["scene"], place.url.replace(parts["layer"], "")
            scene = found[product.title].setdefault(key, replace(scene, files={}))
            sizes = scene.files.setdefault(layer, {})
        sizes[metres] = place
    return {title: sorted(s.values(), key=lambda s: s.date) for title, s in found.items()}


def files_of(scenes: list[Scene], layers: list[str], metres: int | None) -> tuple[list[Place], int]:
    """Each scene's layer, at `metres` or else at the finest size that all of them have.

    Also that size, which is 0 if they have none in common or their names give none.
    """
    for scene, layer in zip(scenes, layers, strict=True):
        if layer not in scene.files or metres not in (None, *scene.files[layer]):
            raise IncompleteError(
                f"the scene {scene.name} has no file of {layer}{f' at {metres} m' * bool(metres)} "
                f"(it has {listed(scene.files)}): add it, widen the glob, or leave that scene out"
            )
    sizes = [scene.files[layer] for scene, layer in zip(scenes, layers, strict=True)]
    common = set.intersection(*map(set, sizes))
    files = [of_scene[metres or min(common or of_scene)] for of_scene in sizes]
    return files, metres or min(common, default=0)
