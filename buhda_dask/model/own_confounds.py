"""Confounds that belong to some series alone, such as one subject's head motion.

They are regressed out of each block as it is read, beside the design that all series share.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from .._tuning import DESIGN_PRIOR
from ..kernels.raw import Raw
from .centring import centred
from .regression import normal_equations, product
from .usable import column_tiles


class OwnConfounds(NamedTuple):
    values: (
        np.ndarray
    )  # (series…, step, column), of length 1 where they do not vary; NaN if unknown
    shared: np.ndarray | None = None  # the (step, column) design

    def within(self, part: tuple[slice, ...]) -> "OwnConfounds":
        sides = (
            side if n > 1 else slice(1) for side, n in zip(part, self.values.shape, strict=False)
        )
        return self._replace(values=self.values[tuple(sides)])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return (step, series…) values as floats, less their confounds."""
        out = values.astype(np.result_type(values, np.float32))
        n_steps, sizes = self.values.shape[-2], self.values.shape[:-2]
        for index in np.ndindex(sizes):
            at = (
                slice(None),
                *(k if n > 1 else slice(None) for k, n in zip(index, sizes, strict=True)),
            )
            own = out[at].reshape(n_steps, -1)
            self._regress_out(own, self.values[index])
            out[at] = own.reshape(out[at].shape)
        return out

    def _regress_out(self, values: np.ndarray, confounds: np.ndarray) -> None:
        """A column that marks a single step makes that step a gap."""
        confounds = confounds[:, np.isfinite(confounds).any(axis=0)]
        is_single = ((confounds == 1).sum(axis=0) == 1) & ((confounds != 0).sum(axis=0) == 1)
        values[confounds[:, is_single].argmax(axis=0)] = np.nan
        columns = confounds[:, ~is_single]
        columns = np.nan_to_num(columns - np.nanmean(columns, axis=0))
        columns = columns[:, columns.any(axis=0)]
        shared = np.ones((len(values), 1))
        shared = shared if self.shared is None else np.hstack([shared, self.shared])
        columns = columns / np.linalg.norm(columns, axis=0)
        columns -= shared @ np.linalg.lstsq(shared, columns)[0]
        columns = columns[:, np.linalg.norm(columns, axis=0) > 1e-6]
        if not columns.size:
            return
        columns = orth(columns, rcond=1e-6) * len(values) ** 0.5
        design = np.hstack([shared, columns])
        for tile in column_tiles(Raw(values)):
            series = centred(values[:, tile], 1)
            equations = normal_equations(design, series.values, series.seen.astype(np.float32))
            sizes = equations.solve(np.full(design.shape[1], DESIGN_PRIOR**2))[0, shared.shape[1] :]
            fitted = product(columns.astype(np.float32), sizes.astype(np.float32))
            values[:, tile] -= fitted * np.nan_to_num(series.unit[0])
