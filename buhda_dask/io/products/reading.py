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
from .calibration import GUESSED, Calibration, Calibrator
from .facts import COMMON_NAMES, INDICES, Product
from .files import Scene, files_of, split_name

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
    ) -> None:
        self.product, self._calibrated = product, calibrated
        self._precedent = precedent
        self._scenes = self._of_sensors_with(scenes, names)
        self._calibrator = Calibrator(product, self._scenes, precedent.has_offset)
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
            self._warn_if_unlike(layer := split_name(name)[0])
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

    def _warn_if_unlike(self, layer: str) -> None:
        meanings = {scene.sensor: scene.meaning(self.product, layer) for scene in self._scenes}
        if len(set(meanings.values())) > 1:
            told = listed(f"{meaning or 'another band'} in {s}" for s, meaning in meanings.items())
            warn(f"{layer} is {told}, so a change of sensor will pass for a change: {_ADVICE}")

    def open(self, name: str, nodata: list[float] | None) -> xr.DataArray:
        """`nodata` None keeps a quality layer's values as they are stored."""
        layers = self._layers(name)
        metres = split_name(name)[1] or self._precedent.metres.get(layers[0]) or None
        files, size = files_of(self._scenes, layers, metres)
        self._precedent.metres.setdefault(layers[0], size)
        bands = list(map(_only_band, files))
        if nodata is not None:
            bands = list(map(self._with_facts, self._scenes, layers, bands))
        array = stacked(bands, nodata, np.dtype(np.float32) if self._calibrated else None)
        return array.assign_coords(time=np.array([s.date for s in self._scenes], "M8[s]"))

    def _with_facts(self, scene: Scene, layer: str, band: Band) -> Band:
        if not re.search(rf"(?:{self.product.reflective})$", f"{scene.sensor} {layer}"):
            return band
        found = self._applied[scene] = self._calibrator(scene, layer, band)
        if np.isclose(found.scale, self.product.scale):
            band = band._replace(valid=self.product.valid)
        if self._calibrated or (band.scale, band.offset) != (1, 0):
            return band._replace(scale=found.scale, offset=found.offset, units=None)
        return band

    def report(self, rule: QualityRule | None) -> None:
        """Log what was applied, and warn where the counts or the `rule` may mislead."""
        product, applied = self.product, Counter(self._applied.values())
        sensors = Counter(scene.sensor for scene in self._scenes if scene.sensor)
        parts = [f"{product.title}, {counted(len(self._scenes), 'scene')}"]
        parts[0] += f" ({listed(f'{n} {sensor}' for sensor, n in sensors.items())})" * bool(sensors)
        parts += [listed(self._read)] if self._read else []
        if not self._calibrated:
            parts.append("values as stored")
        for (scale, offset, source), count in applied.items() if self._calibrated else ():
            share = f" in {count}" * (len(applied) > 1)
            parts.append(f"count × {scale:g} with offset {offset + 0:g}{share}, by {source}")
        if rule == product.rule:
            parts.append(f"{product.quality} drops {product.rejected}")
        note("; ".join(parts))
        self._warn_of_offsets(applied)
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

    def _warn_of_offsets(self, applied: Counter[Calibration]) -> None:
        if not self._calibrated and len({found.offset for found in applied}) > 1:
            warn(f"the counts' offset differs between scenes, and passes for a change: {_ADVICE}")
        guessed = [found for found in applied.elements() if found.source == GUESSED]
        if self._calibrated and guessed:
            warn(
                f"{counted(len(guessed), 'scene')} came without a processing baseline, and ESA's "
                f"offset of 1000 counts was taken off {sum(f.offset != 0 for f in guessed)}, each "
                f"judged by {GUESSED}: to be sure, give --index the files in their .SAFE folders"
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
