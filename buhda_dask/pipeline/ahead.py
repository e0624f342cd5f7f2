"""On a first run, a second process compiles the kernels that `detect` needs last.

numba compiles on one core. The two processes meet in its cache, and the run never waits: what is
not there yet, it compiles itself.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import dask.system
import numpy as np

from .._jit import cache_folder
from ..engine.threads import own_memory
from ..kernels import contrasts, projection
from ..kernels.cleaning import Series as Scales
from ..kernels.counts import without_gaps
from ..kernels.lanes import LANES
from ..kernels.maps import segment_means
from ..kernels.summaries import Levels
from ..kernels.tiles import rows_of
from ..kernels.weights import Weighting, weights
from ..model.noises import ordinary_noises
from ..model.norms import log_p_values, standardised
from ..shared.accounts import Priors, explain
from ..shared.changes import jumps_at
from ..shared.forms import forms_for
from ..shared.locate import posterior
from ..shared.series import Series
from ..stats.tree import Shape, build_tree

_LEAST_MEMORY = 2**31  # the second process takes some 400 MB
_STEPS = 32


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    process = _started() if _can_help() else None
    try:
        yield
    finally:
        if process is not None:
            process.kill()  # numba writes each file of its cache whole or not at all
            process.wait()


def _can_help() -> bool:
    # Inside another application, such as QGIS, the executable is that application.
    is_python = Path(sys.executable).name.startswith("python")
    has_room = dask.system.CPU_COUNT > 1 and own_memory() >= _LEAST_MEMORY
    return is_python and has_room and cache_folder() is not None


def _started() -> "subprocess.Popen[bytes] | None":
    script = f"from {__name__} import call_late_kernels; call_late_kernels()"
    with contextlib.suppress(OSError):
        return subprocess.Popen(
            [sys.executable, "-P", "-c", script],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    return None


def call_late_kernels() -> None:
    """With arguments of the types that a run gives them, and the latest first."""
    noise = np.random.default_rng(0).standard_normal((_STEPS, 2))
    _explain(noise[:, 0] + 9 * (np.arange(_STEPS) >= _STEPS // 2))
    sums = np.vstack([[0, 0], noise.cumsum(axis=0)]).astype(np.float32)
    block, unit = Levels(sums, without_gaps(_STEPS, 2)), np.ones((1, 2), np.float32)
    triples, ones = np.array([[0, 8, 16, 0]]), np.ones(2)
    projection.projections(block, unit, triples, np.zeros(1, int), ones, np.array([[0, 8]]))
    totals = contrasts.mixtures(block, unit, triples, ones[None], ones)
    posterior(totals, np.arange(2), ones, ones, 0.0, ones, ones)
    build_tree(lambda asked, _: np.ones((len(asked), 5)), _STEPS, 2, Shape(0.5, 2.0, "both"))
    segment_means(*rows_of(noise), LANES, 2, np.array([0, _STEPS]))
    log_p_values(np.ones((1, 3)), np.ones((1, 3)), 1.0, 1.0)
    standardised(np.ones((1, 3)), np.ones((1, 3)), 1.0)
    scales = Scales(np.zeros(2, np.uint8), np.full(2, _STEPS, np.int32), ones, unit[0])
    weights(block, scales, Weighting((), (0, _STEPS), _STEPS, (1.0,), (1.0,)))


def _explain(values: np.ndarray) -> None:
    noises, log_prior = ordinary_noises()
    series = Series(
        values=values,
        error=np.empty((_STEPS, 0)),
        time=np.linspace(-0.5, 0.5, _STEPS),
        design=np.empty((_STEPS, 0)),
        onset=_STEPS // 2,
        level=np.ones(_STEPS),
        extra=np.zeros(_STEPS),
        forms=forms_for("constant"),
        noises=noises,
        log_prior=log_prior,
        drift_odds=1.0,
        n_places=float(_STEPS),
        min_size=1,
    )
    changes = jumps_at(np.array([_STEPS // 2]))
    explain(series, changes, np.ones(1, bool), Priors(0 * log_prior, 0.0, 0.0))
