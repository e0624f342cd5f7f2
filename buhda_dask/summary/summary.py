"""A summary of some series, and the sum of several summaries."""

from typing import NamedTuple

import numpy as np

from .._tuning import LEADERS_A_DATE, MOST_DOMINANT
from .leaders import Leaders, merged
from .products import Products, added_products
from .survey import Survey, merge_surveys


class Summary(NamedTuple):
    """Its size does not grow with the number of series.

    A series is *dominant* if its own CUSUM is far beyond chance. A few such would pass for slow
    noise in the sums, so they are weighed down there, and left to the fitter. Where they are many,
    or move as one, they are the panel's signal, and get their weight back.
    """

    survey: Survey
    products: Products  # of all the used series
    withheld: Products  # what the dominant series have lost there
    n_dominant: int
    absent: np.ndarray  # (step): the series that are in a long gap
    total: np.ndarray  # (step): the sum of the standardised series
    tails: np.ndarray  # from `model.tails.histogram`
    leaders: Leaders

    @property
    def counts_dominant(self) -> bool:
        if self.n_dominant > MOST_DOMINANT * self.survey.used:
            return True
        return self.n_dominant >= LEADERS_A_DATE and self.withheld.concentration() > 1 / 2

    def pooled_products(self, bins: np.ndarray) -> Products:
        if not self.counts_dominant:
            return self.products
        return added_products([self.products, self.withheld], bins)


Summaries = dict[str, Summary]
"""Of the series themselves, as "mean", and of each derived panel that is asked for."""


def all_added(parts: list[Summaries], bins: np.ndarray) -> Summaries:
    return {name: added([part[name] for part in parts], bins) for name in parts[0]}


def added(parts: list[Summary], bins: np.ndarray) -> Summary:
    """Return the summary of all the series in `parts`."""
    if len(parts) == 1:
        return parts[0]
    return Summary(
        survey=merge_surveys([part.survey for part in parts]),
        products=added_products([part.products for part in parts], bins),
        withheld=added_products([part.withheld for part in parts], bins),
        n_dominant=sum(part.n_dominant for part in parts),
        absent=np.sum([part.absent for part in parts], axis=0),
        total=np.sum([part.total for part in parts], axis=0),
        tails=np.sum([part.tails for part in parts], axis=0),
        leaders=merged([part.leaders for part in parts]),
    )
