"""A known product's layers as lazy stacks, and what their user should be told of them."""

import re
from collections import Counter

import numpy as np
import xarray as xr

from ..._errors import InputError, counted, listed, note, warn
from ..layers import QualityRule
from ..places import Place
from ..precedent import Precedent
from ..rasters import Band, bands_of, stacked
from .calibration import Calibration, Calibrator
from .facts import COMMON_NAMES, INDICES, Product
from .files import Scene, files_of, split_name
from .offsets import Offsets

_ADVICE = f"use --index (index=) with {listed(INDICES)}, or --var with a common name such as nir"


class Scenes:
    """Those that have every band asked for. `calibrated` makes reflectances of the counts."""

    def __init__(
        self,
        product: Product,
        scenes: list[Scene],
        names: list[str],
        calibrated: bool,
        precedent: Precedent,
        boa_offset: str | None,
    ) -> None:
        self.product = product
        self._calibrated = calibrated
        self._precedent = precedent
        self._scenes = self._of_sensors_with(scenes, names)
        offsets = Offsets(self._scenes, boa_offset, precedent.has_offset)
        self._calibrator = Calibrator(product, offsets)
        self._applied: dict[Scene, Calibration] = {}
        self._read: list[str] = []

    @property
    def has_quality(self) -> bool:
        self._precedent.has_quality |= any(self.product.quality in s.files for s in self._scenes)
        return self._precedent.has_quality

    def _of_sensors_with(self, scenes: list[Scene], names: list[str]) -> list[Scene]:
        for layer in (split_name(name)[0] for name in names if name not in COMMON_NAMES):
            sensors = {scene.sensor for scene in scenes if layer in scene.files}
            if not sensors and layer in self._precedent.metres:
                continue  # it has yet to come
            if lacking := Counter(s.sensor for s in scenes if s.sensor not in sensors):
                warn(
                    f"left out {counted(lacking.total(), 'scene')} of {listed(lacking)}, which "
                    f"has no {layer}: to keep them, {_ADVICE}"
                )
            scenes = [scene for scene in scenes if scene.sensor in sensors]
        if not scenes:
            raise InputError(f"no sensor has all of {listed(names)}: {_ADVICE}")
        return scenes

    def _layers(self, name: str) -> list[str]:
        """The band that each scene has for a name."""
        if name not in COMMON_NAMES:
            self._check_is_alike(layer := split_name(name)[0])
            return [layer] * len(self._scenes)
        chosen = {}
        for sensor, bands in self.product.bands.items():
            own = [scene for scene in self._scenes if scene.sensor == sensor]
            choices = bands[COMMON_NAMES.index(name)].split("|")
            present = (band for band in choices if all(band in scene.files for scene in own))
            chosen[sensor] = next(present, choices[0])
            if own:
                known = self._precedent.layers
                chosen[sensor] = known.setdefault(f"{sensor} {name}", chosen[sensor])
        layers = [chosen[scene.sensor] for scene in self._scenes]
        self._read.append(f"{name} is {' or '.join(dict.fromkeys(layers))}")
        return layers

    def _check_is_alike(self, layer: str) -> None:
        meanings = {scene.sensor: scene.meaning(self.product, layer) for scene in self._scenes}
        if len(set(meanings.values())) > 1:
            told = listed(f"{meaning or 'another band'} in {s}" for s, meaning in meanings.items())
            raise InputError(f"{layer} is {told}, so it would change with the sensor: {_ADVICE}")

    def open(self, name: str, nodata: list[float] | None) -> xr.DataArray:
        """`nodata` None keeps a quality layer's values as they are stored."""
        layers = self._layers(name)
        metres = split_name(name)[1] or self._precedent.metres.get(layers[0]) or None
        files, size = files_of(self._scenes, layers, metres)
        self._precedent.metres.setdefault(layers[0], size)
        bands = list(map(_only_band, files))
        if nodata is not None:
            bands = self._with_facts(layers, bands)
        array = stacked(bands, nodata, np.dtype(np.float32) if self._calibrated else None)
        return array.assign_coords(time=np.array([s.date for s in self._scenes], "M8[s]"))

    def _with_facts(self, layers: list[str], bands: list[Band]) -> list[Band]:
        """Return the bands with their valid range, and all in one unit and with one offset.

        That is reflectance, or else the counts of the scene that has the least offset.
        """
        reflective = rf"(?:{self.product.reflective})$"
        found = {
            k: self._calibrator(scene, layer, band)
            for k, (scene, layer, band) in enumerate(zip(self._scenes, layers, bands, strict=True))
            if re.search(reflective, f"{scene.sensor} {layer}")
        }
        self._applied |= {self._scenes[k]: calibration for k, calibration in found.items()}
        unit = 1.0
        zero = 0.0
        if found and not self._calibrated:
            is_packed = any((bands[k].scale, bands[k].offset) != (1, 0) for k in found)
            least = min(found.values(), key=lambda own: (-own.scale, abs(own.offset)))
            stated = (None, 1.0, 0.0) if is_packed else (None, least.scale, least.offset)
            _, unit, zero = self._precedent.packing.setdefault("counts", stated)
        for k, (scale, offset, _) in found.items():
            valid = self.product.valid if np.isclose(scale, self.product.scale) else bands[k].valid
            bands[k] = bands[k]._replace(
                scale=scale / unit, offset=round((offset - zero) / unit, 9), units=None, valid=valid
            )
        return bands

    def report(self, rule: QualityRule | None) -> None:
        """Log what was applied, and warn where the counts or the `rule` may mislead."""
        product = self.product
        applied = Counter(self._applied.values())
        sensors = Counter(scene.sensor for scene in self._scenes if scene.sensor)
        parts = [f"{product.title}, {counted(len(self._scenes), 'scene')}"]
        parts[0] += f" ({listed(f'{n} {sensor}' for sensor, n in sensors.items())})" * bool(sensors)
        parts += [listed(self._read)] if self._read else []
        if not self._calibrated:
            is_mixed = len({found[:2] for found in applied}) > 1
            parts.append("values as stored" + ", but brought to one offset" * is_mixed)
        for (scale, offset, source), count in applied.items() if self._calibrated else ():
            share = f" in {count}" * (len(applied) > 1)
            parts.append(f"count × {scale:g} with offset {offset + 0:g}{share}, by {source}")
        if rule == product.rule:
            parts.append(f"{product.quality} drops {product.rejected}")
        note("; ".join(parts))
        if rule is None and self._calibrated:
            warn(
                f"clouds, shadow and snow are left in: {_ADVICE}, and give the files of "
                f"{product.quality} too"
            )
        elif rule is not None and rule != product.rule and self._lets_through(rule):
            warn(
                f"this rule for {product.quality} keeps some of {product.rejected}, which can "
                f"pass for changes: drop the --qa options, and {_ADVICE}"
            )

    def _lets_through(self, rule: QualityRule) -> bool:
        """Whether it keeps a class, or a single flag but the one for fill, that we reject."""
        own = self.product.rule
        flags = np.array([m for m in own.drop_masks if m > 1 and m.bit_count() == 1], float)
        if flags.size and rule.keep:
            flags = np.array(rule.keep)
        values = flags if flags.size else np.arange(1.0, 12)
        return bool((own.rejects(values) & ~rule.rejects(values)).any())


def _only_band(place: Place) -> Band:
    if len(bands := bands_of(place) or []) != 1:
        raise InputError(f"{place} has {len(bands)} bands, where its name promises one: rename it")
    return bands[0]
