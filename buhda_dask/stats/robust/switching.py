"""A pattern of series that switches on and off, as a brain's does in a block design (17).

Along such a pattern every change is one of many alike, so none stands out from the rest, and one
at a time they pass for a slow factor. Together they do not: the pattern is still between them.
"""

import numpy as np

from ..._tuning import ALIGNED, FEWEST_SWITCHES, NEARBY, ONE_CYCLE, SIGNIFICANT, WALK_JUMPS
from ...kernels import contrasts
from ...kernels.weights import with_rows
from ..pruning import is_among
from ..triples import neighbours
from .fitting import NoiseFitter


def switches(fitter: NoiseFitter, edges: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Those of the candidate `edges` that switch the sample's leading pattern; often none."""
    triples = neighbours(edges)[~is_among(edges[1:-1], fixed)]
    triples = triples[np.diff(triples).min(axis=1) > 1]
    v, none = triples[:, 1], edges[:0]
    if len(v) < 2 * FEWEST_SWITCHES or fitter.size < NEARBY**2:
        return none
    triples = np.clip(triples, v[:, None] - NEARBY, v[:, None] + NEARBY)
    placed = with_rows(triples, fitter.plain, fitter.steps[-1])
    cusums = contrasts.cusums(fitter.block, fitter.unit, placed)[:, 0].astype(float)
    cusums /= np.linalg.norm(cusums, axis=1, keepdims=True) + 1e-30
    pattern = np.linalg.svd(cusums, full_matrices=False)[2][0]
    cosines = cusums @ pattern
    is_common = np.mean(cosines**2) > 2 / len(v) + ALIGNED**2
    if (
        not is_common
        or min(np.sum(cosines > ALIGNED), np.sum(cosines < -ALIGNED)) < FEWEST_SWITCHES
    ):
        return none

    score = np.diff(fitter.block.sums[fitter.steps] @ (pattern * np.sqrt(fitter.unit[0])))
    v, increments = v[np.abs(cosines) > ALIGNED], np.diff(score)
    is_inside = ~np.isin(np.arange(1, len(score)), [edges - 1, edges, edges + 1])
    # A random walk's three increments about an edge have three times the variance of one.
    jumps = np.median((score[v + 1] - score[v - 2]) ** 2) / 3
    critical = WALK_JUMPS * (1 + SIGNIFICANT / 2 / np.sqrt(len(v)))
    is_still = is_inside.any() and jumps > critical * np.mean(increments[is_inside] ** 2)
    power = np.abs(np.fft.rfft((score - score.mean()) * np.hanning(len(score)))) ** 2
    is_cycle = np.convolve(power, np.ones(5), "same").max() > ONE_CYCLE * power.sum()
    return v if is_still and not is_cycle else none
