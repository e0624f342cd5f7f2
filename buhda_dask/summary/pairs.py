"""The products of all pairs of series, summarised without forming them.

The products at two dates have the inner product (x · y)², where x and y are the series there. So
their Gram matrix is the square of the series' own, entry by entry.
"""

import numpy as np

from ..engine.source import Block
from ..kernels.raw import Raw
from .block import summarise
from .leaders import Leaders
from .products import Products, binned
from .recipe import Recipe
from .summary import Summary


def of_pairs(summary: Summary, recipe: Recipe) -> tuple[Summary, Recipe]:
    """Return the summary of the products of a summary's series, and the recipe that it follows.

    A few series' products are formed after all, so that one pair can lead. Either way each date
    is scaled to one length, or a loud date would seem to have other correlations.
    """
    n_series = summary.survey.used
    columns = summary.products.columns
    own = recipe._replace(of="mean", n_series=n_series * (n_series - 1) // 2)
    if recipe.has_few_pairs and not summary.products.gram.size:
        first, second = np.triu_indices(n_series, 1)
        counts = np.isfinite(columns).sum(axis=1, keepdims=True).clip(1)
        columns = columns / np.sqrt(np.nansum(columns**2, axis=1, keepdims=True) / counts + 1e-30)
        products = columns.take(first, axis=1) * columns.take(second, axis=1)
        return summarise(Block(Raw(products), np.arange(len(first))), own), own
    bins = recipe.bins
    steps = np.flatnonzero(summary.survey.observed)
    rows = np.flatnonzero(binned(summary.survey.observed, bins))
    roots = summary.products.root(bins, rows)
    lengths = np.maximum(np.linalg.norm(roots, axis=1), 1e-30)
    squares = np.square(roots @ roots.T / lengths / lengths[:, None])
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    gram = np.zeros((len(bins), len(bins)))
    gram[np.ix_(rows, rows)] = squares * own.n_series
    observed = np.zeros_like(summary.survey.observed)
    total = np.zeros(recipe.n_steps)
    observed[steps] = own.n_series
    total[steps] = abs(summary.total[steps] / lengths)  # the root of the products' sum
    none = np.empty((recipe.n_steps, 0), np.float32)
    pairs = summary._replace(
        survey=summary.survey._replace(used=own.n_series, observed=observed),
        products=Products(gram, none),
        n_dominant=0,
        absent=np.zeros_like(summary.absent),
        total=total,
        leaders=Leaders.none(recipe.n_steps),
    )
    return pairs, own
