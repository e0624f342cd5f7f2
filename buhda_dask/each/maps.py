"""A block's share of the result: each series' changes, with their sizes in the data's units."""

from collections.abc import Iterator

import numpy as np

from ..forms.season import first_harmonic
from ..kernels.allocator import keeping_freed_memory
from ..kernels.cleaning import Status
from ..kernels.lanes import LANES
from ..kernels.maps import Maps
from ..kernels.raw import Raw
from .changes import FORM, NEVER, RECOVERY, SEASON, START, STOP, by_count, counts, no_changes
from .cleaning import cleaned
from .panel import LINE, PanelModel
from .regression import coefficients_of
from .search import changes_of, may_change

_CACHED_VALUES, _POOLED_VALUES = 2**17, 2**19


def blank_maps(model: PanelModel, n_series: int) -> Maps:
    """Sizes have an axis of bands before the series, however many there are."""
    each, bands = (model.max_changes, n_series), (model.n_bands, n_series)
    sizes = {"jump": (), "slope_after": ()} | (
        {"cycle_change": (2,)} if SEASON in model.forms else {}
    )
    return {
        **{name: np.full(each, -1, np.int32) for name in ("position", "before", "duration")},
        "form": np.zeros(each, np.uint8),
        **{name: np.full(each, np.nan, np.float32) for name in ("strength", "recovery_time")},
        **{n: np.full((each[0], *own, *bands), np.nan, np.float32) for n, own in sizes.items()},
        **{name: np.full(bands, np.nan) for name in ("initial_level", "initial_slope", "scale")},
        "coefficient": np.full((model.n_reported, *bands), np.nan, np.float32),
        "status": np.full(n_series, Status.MASKED, np.uint8),
    }


def centred(values: np.ndarray, n_bands: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(time and band, series) as (band, time, series), less each series' first value and with 0 in
    gaps; that value; and where all bands have one."""
    bands = values.reshape(-1, n_bands, values.shape[1]).transpose(1, 0, 2)
    seen = np.isfinite(bands).all(axis=0)
    centre = np.take_along_axis(bands, seen.argmax(axis=0)[None, None], axis=1)
    out = np.zeros(bands.shape)
    if bands.dtype.kind in "iu" and bands.itemsize == 8:  # too wide for a float64
        out[:] = (bands - centre).view(np.int64)
    else:
        np.subtract(bands, centre, out=out, where=seen, dtype=np.float64)
    return out, centre[:, 0], seen


def tiles_of(
    raw: Raw, status: np.ndarray, model: PanelModel, size: int = _POOLED_VALUES
) -> Iterator[tuple[np.ndarray, ...]]:
    """The used series, some at a time: their columns, and what `centred` gives. Sets `status`."""
    wanted = np.ones(len(status), bool) if raw.mask is None else raw.mask
    wanted = np.flatnonzero(wanted if raw.scale is None else wanted & ~np.isnan(raw.scale))
    width = max(size // len(model.design) // LANES, 1) * LANES
    for start in range(0, len(wanted), width):
        columns = wanted[start : start + width]
        parts = values, _, seen = centred(raw.take(columns).values, model.n_bands)
        usable = np.where(values.any(axis=(0, 1)), Status.USED, Status.CONSTANT)
        is_short = np.count_nonzero(seen, axis=0) < model.min_count
        status[columns] = np.where(is_short, Status.TOO_FEW_VALUES, usable)
        used = np.flatnonzero(status[columns] == Status.USED)
        if len(used) == len(columns):
            yield columns, *parts
        elif len(used):
            yield columns[used], *(np.take(part, used, axis=-1) for part in parts)


@keeping_freed_memory()
def segment_each(raw: Raw, model: PanelModel) -> Maps:
    """Each step of `raw` holds a row for each band. Slopes are a step.

    Most series are settled by one scan, in tiles that fit the cache. The rest are pooled, since
    their search makes many small calls.
    """
    out, is_open = blank_maps(model, raw.values.shape[1]), np.zeros(raw.values.shape[1], bool)

    def set_sizes(columns: np.ndarray, changes: np.ndarray, *series: np.ndarray) -> None:
        values, weights, centre = series
        coefficients = coefficients_of(values, weights, changes, model.with_free_slope())
        coefficients[0] += centre
        for name, layer in _sizes(coefficients, changes, model).items():
            out[name][: len(layer), ..., columns] = layer

    for columns, values, centre, seen in tiles_of(raw, out["status"], model, _CACHED_VALUES):
        given = None if raw.scale is None else raw.scale[columns]
        series, rough = cleaned(values, seen, given, model)
        out["scale"][:, columns], is_open[columns] = rough.scale, may_change(series, model)
        set_sizes(columns, no_changes(0, len(columns)), values, series.weights, centre)
    for columns, values, centre, seen in tiles_of(raw._replace(mask=is_open), out["status"], model):
        given = None if raw.scale is None else raw.scale[columns]
        series, _ = cleaned(values, seen, given, model)
        changes, strengths = changes_of(series, model)
        out["strength"][: len(strengths), columns] = strengths
        for some, own in by_count(changes, counts(changes) > 0):
            parts = (part.take(some, -1) for part in (values, series.weights, centre))
            set_sizes(columns[some], own, *parts)
            for name, layer in _places(own, seen[:, some]).items():
                out[name][: len(layer), columns[some]] = layer
    return out


def _places(changes: np.ndarray, seen: np.ndarray) -> Maps:
    start = changes[START]
    last_seen = np.maximum.accumulate(seen * np.arange(len(seen), dtype=np.int32)[:, None])
    return {
        "position": start,
        "before": np.take_along_axis(last_seen, start - 1, axis=0),
        "duration": changes[STOP] - start + 1,
        "form": changes[FORM],
    }


def _sizes(coefficients: np.ndarray, changes: np.ndarray, model: PanelModel) -> Maps:
    first = model.design.shape[1]
    design, own = coefficients[:first], coefficients[first:].reshape(-1, 2, *coefficients.shape[1:])
    is_season = (changes[FORM] == SEASON)[:, None]
    is_fading = changes[RECOVERY] % NEVER > 0
    lasting = np.cumsum(own[:, 1] * (changes[RECOVERY] == NEVER)[:, None], axis=0)
    sizes = {
        "initial_level": design[0] + design[1] * model.clock[0],
        "initial_slope": design[1] * model.mean_step,
        "coefficient": design[LINE : LINE + model.n_reported],
        "jump": own[:, 0],
        "slope_after": (design[1] + lasting + own[:, 1] * is_fading[:, None]) * model.mean_step,
        "recovery_time": np.where(is_fading, changes[RECOVERY], np.inf),
    }
    if SEASON not in model.forms or not len(own):
        return sizes
    waves = np.column_stack([first_harmonic(model.cycles), model.design[:, :LINE]])
    in_waves = np.linalg.lstsq(waves, model.design[:, : LINE + model.n_reported])[0][:2]
    cycle = np.einsum("wc,cbs->wbs", in_waves, design[: LINE + model.n_reported])
    steps = own * is_season[:, None]
    amplitudes = np.hypot(*np.cumsum([cycle, *steps], axis=0).swapaxes(0, 1))
    jump = np.where(is_season, np.diff(amplitudes, axis=0), own[:, 0])
    return sizes | {"jump": jump, "cycle_change": steps}
