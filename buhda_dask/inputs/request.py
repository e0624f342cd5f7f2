"""A request: the data and the options, checked against each other."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError
from ..derived import DERIVED
from ..engine.source import Array
from ..forms import FORMS
from ..model.gaps import Gaps, without_disguised_gaps
from ..model.own_confounds import OwnConfounds
from ..stats.settings import FEWEST_STEPS, LARGEST_GRAM, Settings
from ..stats.tree import Shape
from .bands import folded, split_bands
from .confounds import confounds_of
from .elapsed import clock_of, elapsed_of
from .options import Options
from .panel import Panel, as_panel
from .per_series import Groups, groups_of, has_series_dimension, mask_of, own_confounds_of, scale_of
from .regressors import design_of, joins_of
from .seasons import cycles_of
from .steps import one_step_a_date

DIFFERENCES = ("diff", "log-return")
MAX_GROUPS = 1_000_000
LONGEST_LINEAR = 50_000  # a short window's moments are differences of sums of cubes


@dataclass(frozen=True)
class Request:
    panel: Panel
    options: Options
    settings: Settings
    mask: Array | None
    scale: Array | None
    groups: Groups | None
    confounds: np.ndarray
    as_given: Panel  # before the steps of one date were averaged, and the bands set apart
    bands: xr.DataArray | None = None  # (time, band, series…), of which `panel` is the first band
    own_confounds: OwnConfounds | None = None

    @functools.cached_property
    def values(self) -> Array:
        """What the blocks are cut from."""
        return self.panel.values if self.bands is None else folded(self.bands)

    @property
    def gap_finder(self) -> Callable[[np.ndarray], Gaps]:
        """Filled values stay where the noise is given or is the paper's, and among components."""
        options = self.options
        finds_filled = options.robust and not options.pca and options.scale is None
        elapsed = elapsed_of(self.panel) if finds_filled else None
        n_bands = self.settings.n_bands
        return functools.partial(without_disguised_gaps, elapsed=elapsed, n_bands=n_bands)

    @property
    def band_names(self) -> list[Any] | None:
        return None if self.bands is None else list(self.bands[self.bands.dims[1]].values.tolist())

    def with_choice(self, **chosen: Any) -> "Request":
        """Of `season` or `segments`."""
        options = replace(self.options, **chosen)
        settings = replace(
            self.settings,
            design=design_of(self.panel, options, self.settings.joins, self.confounds),
            has_slopes=options.has_slopes,
            **_forms(self.panel, options),
        )
        return replace(self, options=options, settings=settings)


def _forms(panel: Panel, options: Options) -> dict[str, Any]:
    """The settings of that name, and the cycles that the form "season" needs."""
    cycles = cycles_of(panel, options.periods[0]) if options.each and options.periods else None
    possible = [form for form in FORMS.values() if cycles is not None or not form.is_seasonal]
    codes = [form.code for form in possible if not options.forms or form.name in options.forms]
    return {"forms": tuple(codes), "cycles": cycles}


def make_request(data: Any, dim: Hashable | None, options: Options) -> Request:
    """Check the data and the options against each other, and turn both into arrays."""
    panel = as_panel(data, dim)
    n_steps = len(panel.values)
    n_series = math.prod(panel.values.shape[1:])
    if options.min_size is not None and 2 * options.min_size > n_steps:
        raise InputError(
            f"min_size={options.min_size} leaves no room for a change in {n_steps} steps: "
            f"use at most {n_steps // 2}"
        )
    if options.pca:
        _check_components(options.pca, n_steps, n_series)
    for of in (DERIVED[name] for name in options.of):
        if of.is_of_pairs and n_series < 2:
            raise InputError(f'of="{of.name}" needs at least two series')
        if n_steps < 2 * of.window + FEWEST_STEPS and of.window > 1:
            raise InputError(f'of="{of.name}" needs at least {2 * of.window + FEWEST_STEPS} steps')
    if options.segments == "linear" and n_steps > LONGEST_LINEAR:
        raise InputError(
            f'segments="linear" loses its precision beyond {LONGEST_LINEAR:,} steps: coarsen the '
            "panel in time, or segment it in parts"
        )
    joins = joins_of(panel, options.runs)
    is_own = has_series_dimension(options.confounds, panel.array)
    confounds, left_out = confounds_of(None if is_own else options.confounds, panel, joins)
    if panel.array.attrs.get("transform_applied") in DIFFERENCES:
        left_out = np.union1d(left_out, joins).astype(int)  # these are differences across runs
    as_given = panel
    panel, bands = split_bands(one_step_a_date(panel, left_out), options.bands)
    settings = Settings(
        options.robust,
        Shape(float(options.rho), float(options.c_pm), options.norm),
        float(options.alpha),
        options.thresholds,
        int(options.postprocess),
        min(options.shortest, n_steps // 2),
        _most_changes(options, n_steps),
        design_of(panel, options, joins, confounds),
        clock_of(panel),
        options.scale is not None,
        options.seed,
        options.pca,
        options.by is not None,
        options.n_changes,
        options.has_slopes,
        joins,
        options.task == "segment",
        1 if bands is None else bands.shape[1],
        options.of,
        options.n_states,
        **_forms(panel, options),
    )
    groups = groups_of(options.by, panel)
    if groups is not None and len(groups.names) > MAX_GROUPS:
        raise InputError(
            f"by makes {len(groups.names):,} groups, over the limit of {MAX_GROUPS:,}: "
            "use larger groups, or segment the panel in parts"
        )
    mask = mask_of(options.mask, panel)
    scale = scale_of(options.scale, panel)
    own = own_confounds_of(options.confounds, panel) if is_own else None
    return Request(panel, options, settings, mask, scale, groups, confounds, as_given, bands, own)


def _most_changes(options: Options, n_steps: int) -> int | None:
    """Each series' maps have a row for every change allowed, so allow no more than can fit."""
    if options.each and options.max_changes is not None:
        return min(options.max_changes, n_steps // options.shortest)
    return options.max_changes


def _check_components(wanted: int | bool, n_steps: int, n_series: int) -> None:
    if min(n_steps, n_series) > LARGEST_GRAM:
        raise InputError(
            f"pca needs at most {LARGEST_GRAM:,} steps or at most {LARGEST_GRAM:,} series, not "
            f"{n_steps:,} × {n_series:,}: coarsen one of them, or drop pca, since the robust "
            "method allows for correlated series"
        )
    if wanted > (most := min(n_steps - 1, n_series)):
        raise InputError(f"pca={wanted} asks for more components than the {most} that there are")
