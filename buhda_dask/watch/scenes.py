"""An archive's files as scenes, which are opened one at a time and wait until they are whole."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

from ..io.finding import RASTER_SUFFIXES
from ..io.names import dates_of_files, names_layer
from ..io.opening import Opener
from ..io.places import Place
from ..io.precedent import Precedent, short_path
from ..io.products.facts import PRODUCTS, STAC_NAMES
from ..io.products.files import scenes_among

_DATA, _QUALITY = "the data", "the quality layer"  # the roles of files that no word names


class Scene(NamedTuple):
    """The files of one tile on one date, or one file of many dates."""

    name: str
    files: list[Place]
    quality: list[Place]  # of those that --qa names
    lacks: tuple[str, ...] = ()  # layers that its files' names show to be missing
    layers: frozenset[str] = frozenset()  # of a known product
    is_quality_shared: bool = False  # whether other scenes have the same quality files


def scenes_of(places: list[Place], opener: Opener, precedent: Precedent) -> list[Scene]:
    """Group the files of an archive. Those of layers that are not wanted are passed over."""
    wanted = opener.wanted
    date_format = opener.layout.spelling.date_format
    products = [] if date_format else [s for some in scenes_among(places).values() for s in some]
    words = [word.strip() for name in wanted.names for word in name.split(",")]
    quality_word = wanted.quality
    if wanted.is_index and not products:
        names = [place.name for place in places] + precedent.paths
        words = [
            _first_in(names, [word, *(s for s in STAC_NAMES if STAC_NAMES[s] == word)]) or word
            for word in words
        ]
        quality_word = quality_word or _first_in(names, [product.quality for product in PRODUCTS])
    roles = {} if products else _roles(places, words, quality_word, precedent)
    if products:
        scenes = [
            Scene(
                name=scene.name,
                files=[place for sizes in scene.files.values() for place in sizes.values()],
                quality=[],
                layers=frozenset(f"{n} {m}" for n, sizes in scene.files.items() for m in sizes),
            )
            for scene in products
        ]
    else:
        scenes = [Scene(str(place), [place], []) for place in roles.pop(next(iter(roles)))]
    for role, files in roles.items():
        scenes = [
            scene._replace(files=scene.files + found, lacks=scene.lacks + (role,) * (not found))
            for scene, found in zip(scenes, _partners(scenes, files, date_format), strict=True)
        ]
    if not (quality := wanted.quality_files):
        return scenes
    if None in dates_of_files(list(map(short_path, quality)), date_format) or len(quality) == 1:
        return [scene._replace(quality=quality, is_quality_shared=True) for scene in scenes]
    return [
        scene._replace(quality=found, lacks=scene.lacks + (_QUALITY,) * (not found))
        for scene, found in zip(scenes, _partners(scenes, quality, date_format), strict=True)
    ]


def _first_in(names: list[str], words: list[str]) -> str | None:
    return next((word for word in words if any(names_layer(name, word) for name in names)), None)


def _roles(
    places: list[Place], words: list[str], quality: str | None, precedent: Precedent
) -> dict[str, list[Place]]:
    """Return the files of each layer that a word in the names tells, with the data's first."""
    names = [place.name for place in places if place.suffix in RASTER_SUFFIXES]
    names += [path.rpartition("/")[2] for path in precedent.paths] if names else []

    def is_in_names(word: str) -> bool:
        # A band's number is no word: dates are full of such numbers.
        return not word.isdigit() and any(names_layer(name, word) for name in names)

    def named(word: str) -> list[Place]:
        return [place for place in places if names_layer(place.name, word)]

    flags = {quality: named(quality)} if quality and is_in_names(quality) else {}
    taken = {place.url for files in flags.values() for place in files}
    layers = {w: named(w) for w in words} if words and all(map(is_in_names, words)) else {}
    layers = layers or {_DATA: places}
    return {
        word: [p for p in files if p.url not in taken] for word, files in layers.items()
    } | flags


def _partners(
    scenes: list[Scene], files: list[Place], date_format: str | None
) -> list[list[Place]]:
    """Return each scene's file among those of one more layer: of its date, and of its tile."""
    if not (scenes and files):
        return [[] for _ in scenes]
    ours = [short_path(scene.files[0]) for scene in scenes]
    theirs = list(map(short_path, files))
    on_date = defaultdict(list)
    for date, tile, file in zip(
        dates_of_files(theirs, date_format), _varying(theirs), files, strict=True
    ):
        on_date[date].append((tile, file))
    is_tiled = any(len(found) > 1 for found in on_date.values())
    return [
        [file for other, file in on_date[date] if other == tile or not is_tiled][:1]
        for date, tile in zip(dates_of_files(ours, date_format), _varying(ours), strict=True)
    ]


def _varying(paths: list[str]) -> list[frozenset[str]]:
    """Return the words of each path but those that all have, such as its layer's name."""
    words = [frozenset(re.split(r"[^a-z\d]+", path.lower())) for path in paths]
    counts = Counter(word for some in words for word in some)
    common = {word for word, count in counts.items() if count == len(paths)}
    return [some - common for some in words]
