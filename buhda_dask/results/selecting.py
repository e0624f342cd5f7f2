"""The one filter of a result's changes, which every table, map, plot and file follows."""

from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError
from ..inputs.per_series import booleans_of
from .choice import Choice, check_between, steps_between
from .columns import Columns, are_best, columns_of, gathered, has_form, in_band, ranks_of, signs_of
from .contiguity import in_large_patches
from .schema import with_date_encoding
from .view import OF_THE_FIT, WHOLE, View

_LIMITED = {"min_jump": "jump", "min_before": "level_before", "min_strength": "strength"}


def select(view: View, choice: Choice) -> View:
    """Return the result with only the chosen changes.

    A shared change keeps its row of the table if a series that took part in it is left. To tell
    that, `changed` is computed, unless the choice is by date, form and strength alone.
    """
    view = select_lazily(view, choice)
    if view.is_each or not choice.selects:
        return view
    result = view.result
    if choice.tells_series_apart:
        is_left = result["changed"].transpose(view.row_dim, *view.series_dims).variable
        if view.is_grouped:
            rows = columns_of(view)["row"].where(is_left, -1).values
            is_kept = np.isin(np.arange(result.sizes["change"]), rows)
        else:
            is_kept = is_left.any(view.series_dims).values
    else:
        is_kept = _passes(view, view.table_columns(), choice).values
    return View(result.isel(change=np.flatnonzero(is_kept)))


def select_lazily(view: View, choice: Choice) -> View:
    """Return the result with only the chosen changes in its maps. Nothing is computed."""
    if not choice.selects:
        return view
    choice = choice._replace(band=view.chosen_band(choice.band))
    choice.check(view.band_names)
    if choice.between is not None and not view.is_watch:  # a watch's dates may be yet to come
        check_between(view.labels, choice.between)
    # A shared change is judged in every series, so its map keeps those too faint for `changed`.
    is_kept = _passes(view, columns_of(view, in_every_series=True), choice)
    if choice.where is not None:
        is_kept = is_kept & _series_where(view, choice.where)
    view = _with_only(view, is_kept)
    if choice.pick:
        ranks = ranks_of(view, columns_of(view), choice.band, choice.pick)
        view = _with_only(view, are_best(view, ranks, ranks * 0))
    if choice.min_pixels > 1:
        view = _with_only(view, in_large_patches(view, choice))
    marks = {
        "selected": 1,
        "selected_direction": choice.sign,
        "selected_band": choice.band,
        "selected_pick": choice.pick,
    }
    return View(view.result.assign_attrs({k: str(v) for k, v in marks.items() if v is not None}))


def _passes(view: View, columns: Columns, choice: Choice) -> xr.Variable:
    """Mark the changes that meet the choice's limits on direction, dates, size, level and form."""
    position = columns["position"]
    is_kept = position >= 0
    if choice.sign:
        sign = 1 if choice.sign == "up" else -1
        is_kept = is_kept & (signs_of(view, choice.band) == sign)
    if choice.between is not None:
        first, stop = steps_between(view.labels, choice.between)
        is_kept = is_kept & (position >= first) & (position < stop)
    if choice.form is not None:
        is_kept = is_kept & has_form(columns, lambda form: form.name in choice.forms)
    for option, name in _LIMITED.items():
        if (least := getattr(choice, option)) is None:
            continue
        if name not in columns:
            raise InputError(f"{option} needs {name}, which this result does not hold: drop it")
        values = columns[name] if name == "strength" else in_band(view, columns[name], choice.band)
        is_kept = is_kept & ((abs(values) if name == "jump" else values) >= least)
    return is_kept


def _series_where(view: View, where: Any) -> xr.Variable:
    """Lay out `where`: a mask, polygons, or a condition on the result's own variables."""
    if isinstance(where, xr.DataArray) and view.row_dim in where.dims and where.dtype == bool:
        if not set(where.dims) <= {view.row_dim, *view.series_dims}:
            raise InputError("where must not vary between bands: select one in its condition")
        return where.broadcast_like(view.result["status"]).variable
    laid = xr.Variable(view.series_dims or "only", booleans_of(where, view.template, "where"))
    return laid.squeeze([dim for dim, size in laid.sizes.items() if size == 1])


def _with_only(view: View, is_kept: xr.Variable) -> View:
    result = view.result
    if view.is_each:
        return View(_each_with_only(view, is_kept))
    changed = result["changed"].copy(data=(result["changed"].variable & is_kept).data)
    jump = result["jump"].copy(data=result["jump"].variable.where(is_kept).data)
    return View(result.assign(changed=changed, jump=jump))


def _each_with_only(view: View, is_kept: xr.Variable) -> xr.Dataset:
    """The changes that are kept move to the first rows. The whole fit is kept beside them."""
    result = view.result
    columns = columns_of(view)
    size = result.sizes["ordinal"]
    ranks = is_kept * xr.Variable("ordinal", np.arange(size, 0, -1))
    variables = gathered(view, columns, ranks, size)
    variables["changes_found"] = (variables["position"] >= 0).sum("ordinal").astype(np.int16)
    for name, variable in variables.items():
        variable.attrs = dict(result[name].attrs)
    if view.has_fit and WHOLE + "position" not in result:
        variables |= {WHOLE + name: columns[name] for name in OF_THE_FIT if name in columns}
    return with_date_encoding(result.assign(variables), result)
