"""The options of `detect`, and the checks that need no data."""

import math
import numbers
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError
from ..derived import DERIVED
from ..forms import FORMS, codes_by_name
from ..stats.ranks import NORM_COLUMNS

ROBUST_MIN_SIZE = 4
EACH_MIN_SIZE = 2
MOST_CUTS = 500  # time grows with their cube, and memory with their square
_NOT_FOR_EACH = (
    *("method", "norm", "rho", "c_pm", "thresholds", "pca", "by", "n_changes", "checkpoint"),
    "segments",
)
_NOT_FOR_SEGMENT = ("method", "norm", "rho", "c_pm", "thresholds", "pca", "scale", "each")
SEGMENT_DEFAULTS = {"task": "segment", "segments": "auto", "season": "auto"}

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Options:
    method: str = "robust"
    alpha: float = 0.05
    norm: str = "both"
    rho: float = 0.3
    c_pm: float = 2
    thresholds: tuple[float, float] | None = None
    scale: Any = None
    postprocess: int = 1
    pca: bool | int = False
    min_size: int | None = None
    max_changes: int | None = None
    season: Any = None
    trend: int = 0
    confounds: Any = None
    mask: Any = None
    by: Any = None
    seed: int = 0
    progress: bool | None = None
    checkpoint: Path | None = None
    scratch: Path | None = None
    n_changes: int | None = None
    segments: str = "constant"
    runs: Any = None
    each: bool = False
    task: str = "detect"
    bands: Any = None
    forms: Any = None
    of: Any = ("mean",)
    n_states: int | None = None

    def __post_init__(self) -> None:
        _check_choice("method", self.method, ("robust", "paper"))
        _check_choice("norm", self.norm, tuple(NORM_COLUMNS))
        _check_choice("task", self.task, ("detect", "segment"))
        _check_choice(
            "segments",
            self.segments,
            ("constant", "linear", "auto")[: 2 + (self.task == "segment")],
        )
        _check_choice("each", self.each, (True, False))
        _check_choice("progress", self.progress, (None, True, False))
        _check_choice("postprocess", self.postprocess, (0, 1, 2))
        for name in ("alpha", "rho"):
            if not (is_number(value := getattr(self, name)) and 0 < value < 1):
                raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}")
        if not (is_number(self.c_pm) and 0 < self.c_pm < math.inf):
            raise InputError(f"c_pm must be a positive number, not {self.c_pm!r}")
        for name, least in (
            ("trend", 0),
            ("seed", 0),
            ("min_size", 1),
            ("max_changes", 0),
            ("n_changes", 0),
            ("n_states", 1),
        ):
            if getattr(self, name) is not None or name in ("trend", "seed"):
                object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        if isinstance(self.pca, bool | np.bool_):
            object.__setattr__(self, "pca", bool(self.pca))
        else:
            object.__setattr__(self, "pca", whole_number("pca, unless True or False,", self.pca, 1))
        if self.thresholds is not None:
            object.__setattr__(self, "thresholds", _pair(self.thresholds))
        for name in ("checkpoint", "scratch"):
            if not isinstance(value := getattr(self, name), str | os.PathLike | None):
                raise InputError(f"{name} must be the path of a folder, not {value!r}")
        if isinstance(self.season, list | tuple) or np.ndim(self.season):
            object.__setattr__(self, "season", tuple(self.season))
        self._check_of()
        self._check_combinations()

    def _check_of(self) -> None:
        given = self.of.split(",") if isinstance(self.of, str) else self.of
        for name in list(given) or [()] if np.iterable(given) else [given]:
            _check_choice("of", name, tuple(DERIVED))
        object.__setattr__(self, "of", tuple(name for name in DERIVED if name in given))
        others = {
            'method="paper"': not self.robust,
            "pca": self.pca,
            "thresholds": self.thresholds,
            'segments="linear"': self.segments == "linear",
            "detect_each (--each)": self.each,
        }
        for name, is_given in others.items():
            if is_given and self.of != ("mean",):
                raise InputError(f"{name} looks only at the mean: drop it, or drop of (--of)")
        if self.n_states is not None and self.task != "segment":
            raise InputError("n_states applies to the epochs of segment: use that, or drop it")
        if self.task == "segment" and (self.n_changes or 0) > MOST_CUTS:
            raise InputError(
                f"segment finds the best cuts for every count, so n_changes can be at most "
                f"{MOST_CUTS}: segment the panel in parts, or use detect with n_changes"
            )

    def _check_combinations(self) -> None:
        if self.robust and self.postprocess != 1:
            raise InputError(
                'postprocess applies only to method="paper": choose that method, or leave it unset'
            )
        for names, applies, what in (
            (_NOT_FOR_SEGMENT, self.task == "segment", "segment"),
            (_NOT_FOR_EACH, self.each, "each series' own changes"),
        ):
            for name in names * applies:
                value, default = getattr(self, name), getattr(Options, name)
                if value is not default and (default is None or value != default):
                    raise InputError(f"{name} does not apply to {what}: drop it")
        for name in () if self.each else ("bands", "forms"):
            if getattr(self, name) is not None:
                raise InputError(
                    f"{name} applies to each series' own changes: use detect_each (--each)"
                )
        if self.bands not in (None, False) and self.scale is not None:
            raise InputError("scale does not apply with bands, whose covariance is estimated")
        if self.forms is not None:
            self._check_forms()
        if self.each and self.max_changes == 0:
            raise InputError("max_changes is each series' limit: it must be at least 1")
        if not self.robust and (self.segments == "linear" or self.runs is not None):
            raise InputError('segments="linear" and runs need method="robust", the default')
        if self.pca and self.runs is not None:
            raise InputError("pca cannot keep runs apart: drop one of them")
        if self.segments == "linear" and self.min_size == 1:
            raise InputError('segments="linear" needs min_size of at least 2, to fit a slope')
        if self.n_changes is not None and self.max_changes is not None:
            raise InputError("n_changes is an exact number and max_changes a limit: give only one")
        if self.pca and self.scale is not None:
            raise InputError("scale does not apply with pca, which standardises: drop one of them")
        if self.scratch is not None and "://" in os.fspath(self.scratch):
            raise InputError("scratch must be a folder on the workers' disks, not a URL")

    def _check_forms(self) -> None:
        given = (
            [self.forms]
            if isinstance(self.forms, str) or not np.iterable(self.forms)
            else self.forms
        )
        object.__setattr__(self, "forms", tuple(given))
        for form in self.forms or [()]:
            _check_choice("each of forms", form, tuple(codes_by_name()))
            if FORMS[codes_by_name()[form]].is_seasonal and self.season is None:
                raise InputError(f'the form "{form}" needs a season: give one, as in season="year"')

    @property
    def robust(self) -> bool:
        return self.method == "robust"

    @property
    def finds_season(self) -> bool:
        return isinstance(self.season, str) and self.season == "auto"

    @property
    def has_auto(self) -> bool:
        return self.finds_season or self.segments == "auto"

    @property
    def periods(self) -> tuple[Any, ...]:
        """Those that are known before the data is read."""
        if self.season is None or self.finds_season:
            return ()
        return self.season if isinstance(self.season, tuple) else (self.season,)

    @property
    def shortest(self) -> int:
        return self.min_size or (
            EACH_MIN_SIZE if self.each else ROBUST_MIN_SIZE if self.robust else 1
        )

    @property
    def has_slopes(self) -> bool:
        return self.each or self.segments == "linear"

    @property
    def scratch_folder(self) -> str | None:
        return None if self.scratch is None else os.path.abspath(os.path.expanduser(self.scratch))


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(name: str, value: Any, least: int) -> int:
    if not (is_number(value) and least <= value < 2**63 and value == int(value)):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def _check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if np.ndim(value) or value not in choices:
        *others, last = map(repr, choices)
        raise InputError(f"{name} must be {', '.join(others)} or {last}, not {value!r}")


def _pair(thresholds: Any) -> tuple[float, float]:
    if np.shape(thresholds) != (2,) or not all(is_number(t) and t >= 0 for t in thresholds):
        raise InputError(
            f"thresholds must be two numbers (l2, linf), 0 or more, not {thresholds!r}"
        )
    # A threshold of exactly 0 would be divided by.
    l2, linf = (max(float(t), 1e-100) for t in thresholds)
    return l2, linf
