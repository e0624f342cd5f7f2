"""A block's share of the result: each series' changes, with their sizes in the data's units."""

import numpy as np

from ..forms import FORMS, NO_CHANGE, SEASONAL_CODES
from ..forms.season import first_harmonic
from ..kernels.raw import Maps, Raw
from ..model.cleaning import Cleaned, cleaned
from ..model.panel import LINE
from ..model.usable import Status
from .changes import Changes
from .fitter import Fitter
from .panels import EachModel, tiles_of
from .sizes import sizes_of

_POOLED_VALUES = 2**18  # of series that pass the screen, which are searched together
_LEAST_SHIFT = 0.15  # of a seasonal change's amplitude. Evenly spread values give under 0.1


def blank_maps(model: EachModel, n_series: int) -> Maps:
    """Sizes have an axis of bands before the series, however many there are."""
    room = model.prior.max_changes
    bands = (model.panel.n_bands, n_series)
    maps = {
        **{
            name: np.full((room, n_series), -1, "i4") for name in ("position", "before", "duration")
        },
        "form": np.full((room, n_series), NO_CHANGE, np.uint8),
        **{name: np.full((room, n_series), np.nan, "f4") for name in ("strength", "recovery_time")},
        **{
            n: np.full((room, *bands), np.nan, "f4")
            for n in ("jump", "slope_after", "level_before")
        },
        **{name: np.full(bands, np.nan) for name in ("initial_level", "initial_slope", "scale")},
        "level_sign": np.zeros((room, *bands), np.int8),
        "coefficient": np.full((model.n_regressors, *bands), np.nan, np.float32),
        "status": np.full(n_series, Status.MASKED, np.uint8),
    }
    if any(FORMS[code].is_seasonal for code in model.prior.forms):
        maps["cycle_change"] = np.full((room, 2, *bands), np.nan, np.float32)
    return maps


def segment_each(raw: Raw, model: EachModel) -> Maps:
    """Find the changes of a block, each of whose steps holds a row for each band.

    Most series are settled by the screen, in tiles that fit the cache. The rest are pooled, so that
    the search is called seldom. Slopes are per mean step.
    """
    out = blank_maps(model, raw.values.shape[1])
    fitter = Fitter(model.panel, model.prior)
    pool: list[tuple[np.ndarray, Cleaned]] = []
    for columns, tile in tiles_of(raw, out["status"], model):
        series = cleaned(tile, model.panel, None if raw.scale is None else raw.scale[columns])
        passing, coefficients = fitter.screen(series)
        _set_design(out, columns, _in_units(coefficients, series, model), model)
        out["scale"][:, columns] = series.scale
        pool.append((columns[passing], series.take(passing)))
        if sum(part.values.size for _, part in pool) > _POOLED_VALUES:
            _search_pool(out, pool, fitter, model)
    if pool:
        _search_pool(out, pool, fitter, model)
    return out


def _search_pool(
    out: Maps, pool: list[tuple[np.ndarray, Cleaned]], fitter: Fitter, model: EachModel
) -> None:
    """Write the pooled series' changes into `out`, and empty the pool."""
    columns = np.concatenate([columns for columns, _ in pool])
    parts = zip(*(series for _, series in pool), strict=True)
    series = Cleaned(*(np.concatenate(part, axis=-1) for part in parts))
    pool.clear()
    found = fitter.search(series)
    counts = found.changes.counts
    out["status"][columns[counts > model.prior.max_changes]] = Status.MORE_CHANGES
    changed = np.flatnonzero(counts)
    series = series._replace(weights=found.weights).take(changed)
    changes = found.changes.take(changed).strongest(model.prior.max_changes)
    sizes = sizes_of(series, changes, found.is_unshrunk[changed], fitter.model)
    design = _in_units(sizes.design, series, model)
    _set_design(out, columns[changed], design, model)
    layers = _places(changes, series.weights > 0)
    layers |= _sizes(changes, sizes.changes * series.scale, design, model)
    layers["level_sign"] = _level_signs(changes, layers, series.weights, model)
    line = model.panel.timeline.design[:, 1]
    usual_slope = line[layers["before"]][:, None] * model.panel.centre[1][:, None]
    layers["level_before"] = series.offset + (sizes.level_before + usual_slope) * series.scale
    rows, own = np.nonzero(changes.form != NO_CHANGE)
    for name in layers.keys() & out.keys():
        out[name][rows, ..., columns[changed][own]] = layers[name][rows, ..., own]


def _in_units(coefficients: np.ndarray, series: Cleaned, model: EachModel) -> np.ndarray:
    """Turn the fitter's (band, column, series) coefficients to (column, band, series) true ones."""
    design = (coefficients.swapaxes(0, 1) + model.panel.centre[..., None]) * series.scale
    design[0] += series.offset
    return np.asarray(design)


def _set_design(out: Maps, columns: np.ndarray, design: np.ndarray, model: EachModel) -> None:
    line = model.panel.timeline.design[:, 1]
    out["initial_level"][:, columns] = design[0] + design[1] * line[0]
    out["initial_slope"][:, columns] = design[1] / (len(line) - 1)
    out["coefficient"][..., columns] = design[LINE : LINE + model.n_regressors]


def _level_signs(
    changes: Changes, layers: Maps, weights: np.ndarray, model: EachModel
) -> np.ndarray:
    """Return (change, band, series): 1 where the level rises, -1 where it falls, or else 0.

    Where only summers are seen well, a fall in summer is fitted as a change of the season. So such
    a change goes by its weighted mean over the series' values, if that is a fair part of it, and if
    no change of the level lies within a cycle.
    """
    signs = np.sign(np.nan_to_num(layers["jump"]))
    if "cycle_change" not in layers:
        return signs
    cycles = model.panel.timeline.cycles
    steps = layers["cycle_change"]
    mean_waves = first_harmonic(cycles).T @ weights / weights.sum(axis=0)
    shifts = np.einsum("kwbs,ws->kbs", steps, mean_waves)
    is_seasonal = np.isin(changes.form, SEASONAL_CODES)
    is_of_level = ~is_seasonal & (changes.form != NO_CHANGE)
    starts = cycles[np.where(changes.form != NO_CHANGE, changes.start, 0)]
    is_alone = ~((abs(starts[:, None] - starts) < 1) & is_of_level).any(axis=1)
    is_shifted = abs(shifts) > _LEAST_SHIFT * np.hypot(*steps.swapaxes(0, 1))
    return np.where(is_seasonal[:, None], np.sign(shifts) * is_shifted * is_alone[:, None], signs)


def _places(changes: Changes, seen: np.ndarray) -> Maps:
    last_seen = np.maximum.accumulate(seen * np.arange(len(seen), dtype=np.int32)[:, None])
    is_fading = (changes.recovery > 0) & (changes.recovery < np.inf)
    return {
        "position": changes.start,
        "before": np.take_along_axis(last_seen, changes.start - 1, axis=0),
        "duration": changes.stop - changes.start + 1,
        "form": changes.form,
        "strength": changes.strength,
        "recovery_time": np.where(is_fading, changes.recovery, np.inf),
    }


def _sizes(changes: Changes, sizes: np.ndarray, design: np.ndarray, model: EachModel) -> Maps:
    """`sizes` is (change, 2, band, series) and `design` (column, band, series), in true units."""
    timeline = model.panel.timeline
    span = len(timeline.clock) - 1
    recovery = changes.recovery[:, None]
    lasting = design[1] + np.cumsum(sizes[:, 1] * np.isinf(recovery), axis=0)
    fading = sizes[:, 1] / np.where(recovery > 0, recovery, np.inf)
    maps = {"jump": sizes[:, 0], "slope_after": lasting / span + fading}
    seasonal = [code for code in model.prior.forms if FORMS[code].is_seasonal]
    if not seasonal:
        return maps
    # The size of a seasonal change is the change in the first harmonic's amplitude.
    is_seasonal = np.isin(changes.form, seasonal)[:, None]
    reported = slice(LINE + model.n_regressors)
    waves = np.column_stack([first_harmonic(timeline.cycles), timeline.design[:, :LINE]])
    in_waves = np.linalg.lstsq(waves, timeline.design[:, reported])[0][:2]
    cycle = np.einsum("wc,cbs->wbs", in_waves, design[reported])
    steps = sizes * is_seasonal[:, None]
    amplitudes = np.hypot(*np.cumsum([cycle, *steps], axis=0).swapaxes(0, 1))
    jump = np.where(is_seasonal, np.diff(amplitudes, axis=0), sizes[:, 0])
    return maps | {"jump": jump, "cycle_change": steps}
