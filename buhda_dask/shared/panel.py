"""A summary as the driver sees it: its dates, any triple's two norms, and the tree."""

import numpy as np

from ..model.centring import centred
from ..stats.settings import Settings
from ..stats.tree import Tree, build_tree
from ..summary.pooled import Cusums, pooled_of
from ..summary.recipe import Recipe
from ..summary.residuals import residuals_of
from ..summary.summary import Summary


class Panel:
    """Places count the *dates*, which are the steps that hold data.

    Attributes:
        steps: Of each date.
        fixed: The dates that begin a run, and the number of dates.
        starts: The first date of each row of `pooled`, and then the number of dates.
    """

    def __init__(self, summary: Summary, recipe: Recipe, settings: Settings) -> None:
        self.summary = summary
        self.recipe = recipe
        self.settings = settings
        self.n_series = summary.survey.used
        self.steps = steps = np.flatnonzero(summary.survey.observed)
        self.timeline = recipe.timeline.during(steps)
        self.fixed = np.unique([0, *steps.searchsorted(settings.joins), len(steps)])
        self.pooled = pooled_of(summary, recipe.bins)
        self.starts = np.append(steps.searchsorted(self.pooled.steps), len(steps))
        self.leaders_scales = summary.leaders.scale if settings.known_scale else None

        values, seen = np.zeros((2, recipe.n_steps, 1))
        if len(summary.leaders.indices):  # the products of many pairs have none
            series = centred(summary.leaders.values, 1)
            values = residuals_of(
                series, recipe.timeline, recipe.has_slopes, recipe.limit, self.leaders_scales
            ).values
            seen = series.seen
        self._leading = Cusums(values[steps], seen[steps].astype(float))
        self._pooling = Cusums(self.pooled.values, self.pooled.weights[:, None])
        singles = np.arange(len(self.pooled.steps) - 1)[:, None] + np.arange(3)
        usual = np.median(self._pooling.energies(singles))
        self._unit = self.n_series / max(usual * (1 + 0.7 / self.n_series), 1e-30)

    @property
    def is_binned(self) -> bool:
        return len(self.pooled.steps) < len(self.steps)

    def at_dates(self, rows: np.ndarray) -> np.ndarray:
        """Repeat what is known of each pooled row for all its dates."""
        return rows.repeat(np.diff(self.starts), axis=0)

    def norms(self, triples: np.ndarray) -> np.ndarray:
        """Return each triple's L2 and L∞ norms, in noise scales. L∞ is that of the leaders."""
        squares = self._leading.norms(triples)
        if self.summary.leaders.values.shape[1] < self.n_series:
            pooled = self._pooling.energies(self.starts.searchsorted(triples)) * self._unit
            squares[:, 0] = np.maximum(squares[:, 0], pooled)
        return np.asarray(np.sqrt(squares))

    def tree(self) -> Tree:
        """Return the bottom-up tree, whose leaves are the pooled rows."""

        def measure(triples: np.ndarray, _: object) -> np.ndarray:
            return self.norms(self.starts[triples])

        tree = build_tree(measure, len(self.starts) - 1, self.n_series, self.settings.shape)
        return tree._replace(triples=self.starts[tree.triples])
