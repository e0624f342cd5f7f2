"""What the caller asks of each series, and the price that this puts on each change."""

import functools
import math
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from .._tuning import BEND_CHANCE, FADING_COST
from ..forms import FORMS, Form
from ..model.panel import LINE, PanelModel


class ChangePrior(NamedTuple):
    critical: float  # the strength that a change must reach
    n_places: float  # where a change could be: the usual number of a series' values
    forms: tuple[int, ...]  # the codes of those that are looked for
    min_size: int  # the fewest values between two changes, and between a change and an end
    max_changes: int
    log_odds: np.ndarray | None = None  # (step): of a change starting there, against the usual
    end_size: int | None = None  # in place of `min_size` between a change and an end
    may_recur: bool = False  # whether changes make others like them likelier: see `recurrence`
    most_at_once: int = 6  # changes. Time grows as their cube, so more are sought in halves
    bends: Literal["optional", "never", "always"] = "optional"  # a lasting slope after a change


_N_KNOTS = max(len(form.knots) for form in FORMS.values())

# One form, as the kernels see it.
_FORM_RECORD = np.dtype(
    [
        ("progress", float, (_N_KNOTS,)),  # of each knot. The last is repeated to fill the field
        ("height", float, (_N_KNOTS,)),
        ("shortest", np.int64),
        ("longest", float),
        ("log_share", float),  # of the prior odds of all forms
        ("cost", float),  # in log likelihood; infinite for a form that is not looked for
        ("bend_cost", float),  # the further cost of a lasting slope after the change
        ("fading_cost", float),  # and of a slope that fades
        ("is_seasonal", bool),
        ("heals", bool),
        ("must_bend", bool),
    ],
    align=True,
)


def form_shapes() -> np.ndarray:
    """Return a record for each form, at the index of its code. All its costs are infinite."""
    return _shapes_of(tuple(FORMS.items())).copy()


@functools.cache
def _shapes_of(forms: tuple[tuple[int, Form], ...]) -> np.ndarray:
    table = np.zeros(max(dict(forms)) + 1, _FORM_RECORD)
    table["cost"] = table["bend_cost"] = table["fading_cost"] = np.inf
    for code, form in forms:
        knots = form.knots + form.knots[-1:] * (_N_KNOTS - len(form.knots))
        table["progress"][code], table["height"][code] = np.transpose(knots)
        for name in ("shortest", "longest", "is_seasonal", "heals"):
            table[name][code] = getattr(form, name)
    return table


def form_table(prior: ChangePrior, model: PanelModel) -> np.ndarray:
    """Return the forms' records, with their costs.

    A change costs the log likelihood that noise alone would gain with the chance allowed.
    """
    table = form_shapes()
    bend_cost = _gain_of_chance(BEND_CHANCE, 1, model)
    for code in prior.forms:
        form = FORMS[code]
        chance = 10**-prior.critical * _share(code, prior, model)
        table["log_share"][code] = math.log(_share(code, prior, model) * prior.n_places)
        table["cost"][code] = _gain_of_chance(chance, _freedom_of(code, prior), model)
        if form.may_bend and prior.bends == "always":
            table["must_bend"][code] = True
            table["bend_cost"][code] = 0.0
            continue
        if form.may_bend and prior.bends == "optional":
            table["bend_cost"][code] = bend_cost
        if form.may_fade:
            table["fading_cost"][code] = bend_cost + FADING_COST
    return table


def strengths_of(
    gains: np.ndarray, forms: np.ndarray, prior: ChangePrior, model: PanelModel
) -> np.ndarray:
    """Return -log10 of the p-value of each gain in log likelihood, allowing for the search.

    This inverts the cost, so a change is worth its cost just where its strength is critical.
    """
    strengths = np.full(gains.shape, np.nan)
    for code in prior.forms:
        is_own = forms == code
        scale, freedom = _null_law(_freedom_of(code, prior), model)
        log_tail = _log_chi_square_tail(2 * gains[is_own] / scale, freedom)
        strengths[is_own] = -log_tail / math.log(10) + math.log10(_share(code, prior, model))
    return strengths


def _freedom_of(code: int, prior: ChangePrior) -> int:
    """Return the number of sizes that a change of this form always has."""
    return 1 + (FORMS[code].is_seasonal or (FORMS[code].may_bend and prior.bends == "always"))


def _share(code: int, prior: ChangePrior, model: PanelModel) -> float:
    """Return the share of a series' chance of a false change that one place of this form gets.

    A season that comes late or weak in one year also heals, and is the larger the larger the season
    is. So the odds of a form that heals fall with the usual season's square, in noise variances.
    """
    season = (model.timeline.design[:, LINE:] @ model.centre[LINE:]) * model.timeline.cycles.any()
    doubt = 1 + 2 * float(np.mean(season**2))
    odds = {
        other: FORMS[other].odds / (doubt if FORMS[other].heals else 1) for other in prior.forms
    }
    return odds[code] / sum(odds.values()) / prior.n_places


def _null_law(n_columns: int, model: PanelModel) -> tuple[float, float]:
    """Return the scale and freedom of twice the gain under noise, by Brown's approximation."""
    n_components = len(model.mixing)
    scale = 1 + (n_components - 1) * model.squared_correlation
    return scale, n_columns * n_components / scale


def _gain_of_chance(chance: float, n_columns: int, model: PanelModel) -> float:
    scale, freedom = _null_law(n_columns, model)
    return scale * float(chdtri(freedom, max(chance, 1e-300))) / 2


def _log_chi_square_tail(squares: np.ndarray, freedom: float) -> np.ndarray:
    """Far out, where the tail itself would round to 0, its leading term serves."""
    half = np.maximum(squares, 1e-9) / 2
    shape = freedom / 2
    far = (shape - 1) * np.log(half) - half - math.lgamma(shape)
    tail = chdtrc(freedom, 2 * half)
    return np.where(tail > 1e-290, np.log(np.maximum(tail, 1e-300)), far)
