"""Numbers that change when a file does, by which a night opens only what is new."""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np
import zarr

from .._errors import redact
from ..io.places import Place
from ..io.precedent import short_path
from .scenes import Scene


def hashed(*parts: object) -> int:
    digest = hashlib.sha256(repr(parts).encode()).digest()
    return int.from_bytes(digest[:8], signed=True)


def _version(info: dict[str, Any]) -> str | None:
    changed = info.get("ETag") or info.get("mtime") or info.get("LastModified")
    return changed and f"{info['size']} {changed}"


def file_keys(places: list[Place]) -> dict[str, str]:
    """Return each file's key, by its URL. An archive may move, so it is the end of the path."""
    ends = {place.url: short_path(place) for place in places}
    counts = Counter(ends.values())
    return {url: end if counts[end] == 1 else redact(url) for url, end in ends.items()}


def scene_stamp(scene: Scene, keys: dict[str, str]) -> int | None:
    """Return None if it cannot be told whether the scene has changed, as for a folder."""
    versions = []
    for place in (*scene.files, *(() if scene.is_quality_shared else scene.quality)):
        info = place.fs.info(place.url)
        if info["type"] != "file" or not (version := _version(info)):
            return None
        versions.append((keys[place.url], version))
    return hashed(sorted(versions))


def step_stamps(store: Place, dim: Hashable, labels: np.ndarray) -> np.ndarray:
    """Return a stamp for each step of a zarr store, from the files of the chunks that hold it."""
    files = store.details()
    marks = [name for name in files if name.rpartition("/")[2] in ("zarr.json", ".zarray")]
    arrays = {}
    for folder in (mark.rpartition("/")[0] for mark in marks):
        node = zarr.open(store.url, path=folder, mode="r", **store.zarr_options)
        if isinstance(node, zarr.Array):
            names: Any = getattr(node.metadata, "dimension_names", None)
            dims = list(node.attrs.get("_ARRAY_DIMENSIONS") or names or [dim])  # type: ignore[arg-type]
            if dim in dims and node.shape[dims.index(dim) :][:1] == (len(labels),):
                arrays[folder] = node, dims.index(dim)
    # Coordinates along time are one chunk, which is written again with every new step.
    has_maps = any(node.ndim > 1 for node, _ in arrays.values())
    stamps = np.array([hashed(store.name, str(label)) for label in labels], np.int64)
    for folder, (node, axis) in arrays.items():
        if has_maps and node.ndim == 1:
            continue
        length = (node.shards or node.chunks)[axis]
        by_chunk = defaultdict(list)
        chunk_key = re.compile(re.escape(f"{folder}/".lstrip("/")) + r"(?:c[/.])?([\d/.]+)")
        for name, info in files.items():
            if key := chunk_key.fullmatch(name):
                version = _version(info) or np.random.default_rng().random()
                by_chunk[int(re.split("[/.]", key[1])[axis])].append((name, version))
        for number, versions in by_chunk.items():
            stamps[number * length : (number + 1) * length] += hashed(sorted(versions))
    return stamps
