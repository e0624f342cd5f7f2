"""`segment`: the panel's epochs, from its summaries."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._tuning import STEPS_A_REGRESSOR
from ..derived import Derived
from ..engine.blocks import Blocks
from ..epochs.gains import Standardised
from ..epochs.search import Mixture, chosen_path, states_of, weights_of
from ..epochs.sparse import Leaders, moved
from ..kernels.raw import Raw
from ..shared.merging import Table, allowing_for_panels
from ..shared.reporting import at_dates, result_columns
from ..stats.findings import Findings
from ..stats.pruning import is_among
from ..stats.settings import Settings
from ..stats.triples import neighbours
from ..summary.block import weighted_columns
from ..summary.summary import Summaries
from .one_thread import one_blas_thread
from .shared import Analysis, analysed, findings_of, nothing_found

_SIMILARITY_SIDE = 256  # the most rows of the matrix that the result keeps for its plot


class _Rows:
    """The rows of least squares: the steps with data, or bins of them in a long, wide panel."""

    def __init__(self, analyses: list[Analysis], settings: Settings) -> None:
        panels = [one.panel for one in analyses]
        bins = panels[0].recipe.bins
        self._settings = settings
        self.is_binned = len(bins) < len(settings.clock)
        self.is_binned &= any(panel.summary.products.gram.size for panel in panels)
        steps = np.unique(np.concatenate([panel.steps for panel in panels]))
        if self.is_binned:
            steps = steps[np.unique(bins.searchsorted(steps, side="right"), return_index=True)[1]]
        self.steps = steps  # the first of each row
        self.fixed = np.unique([0, *steps.searchsorted(settings.joins), len(steps)])
        is_summed = self.is_binned and not any(one.of.is_of_pairs for one in analyses)
        self.min_size = -(-settings.min_size // (int(bins[1]) if is_summed else 1))

    def standardised(self, analysis: Analysis) -> Standardised:
        panel = analysis.panel
        settings = self._settings
        clock = settings.clock[self.steps] if settings.has_slopes else None
        if not self.is_binned and not panel.summary.products.gram.size:
            return Standardised.of_columns(panel.summary.products.columns[self.steps], clock)
        rows = self.steps.searchsorted(panel.pooled.steps, side="right") - 1
        root = np.zeros((len(self.steps), panel.pooled.values.shape[1]))
        shares = np.zeros(len(self.steps))
        root[rows] = panel.pooled.values
        shares[rows] = panel.pooled.shares
        return Standardised.of_root(root, shares, clock)

    def means_of(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of (step, column) values in each row."""
        if not self.is_binned:
            return values[self.steps]
        lengths = np.diff(self.steps, append=len(values))
        return np.asarray(np.add.reduceat(values, self.steps) / lengths[:, None])


def _mixture(analyses: list[Analysis], rows: _Rows, settings: Settings) -> Mixture:
    """The design is fitted beside the cuts that pay thrice their price, which it would echo."""
    parts = [(one.of, rows.standardised(one)) for one in analyses]
    n_series = analyses[0].panel.n_series

    def mixed(parts: list[tuple[Derived, Standardised]]) -> Mixture:
        return Mixture(parts, n_series, weights_of(parts, n_series, rows.fixed, rows.min_size))

    if settings.design is None:
        return mixed(parts)
    design = rows.means_of(settings.design)
    first = mixed([(of, part.beside(design, rows.fixed)) for of, part in parts])
    most = len(design) // (STEPS_A_REGRESSOR * (design.shape[1] + 1))
    path = first.coarse_path(rows.fixed, rows.min_size)
    surcharges = 2 * (first.price.cut + first.price.state) * np.arange(len(path.edges))
    edges = path.edges[min(int((first.plain_criterion(path) + surcharges).argmin()), most)]
    return mixed([(of, part.beside(design, edges)) for of, part in parts])


def _leaders(analysis: Analysis, rows: _Rows, mixture: Mixture) -> Leaders | None:
    """Return the series whose CUSUMs are beyond chance, if the panel has any."""
    panel = analysis.panel
    leaders = panel.summary.leaders
    design = panel.settings.design
    chosen = np.flatnonzero(leaders.largest > panel.recipe.chance_square)
    if panel.n_series == 1 or not len(chosen):
        return None
    columns = weighted_columns(Raw(leaders.values[:, chosen]), panel.recipe)
    columns = rows.means_of(np.nan_to_num(columns) if rows.is_binned else columns)
    series = Standardised.of_columns(columns, None)
    if design is not None:
        series = series.beside(rows.means_of(design), rows.fixed)
    memory = mixture.noise.lag1_correlation
    least_time = max((1 + memory) / (1 - memory), analysis.of.white_time)
    return Leaders(series, panel.n_series, rows.min_size, least_time)


def _tested(analyses: list[Analysis], steps: np.ndarray, settings: Settings, reach: int) -> Table:
    """Return the table of cuts at those steps, each as the derived panel that shows it best has it.

    A significant change within `reach` steps of a cut gives it its own date.
    """
    known = np.array([one.panel.steps[c.middle] for one in analyses for c in one.found.changes])
    if reach and len(known) and len(steps):
        nearest = known[abs(steps[:, None] - known).argmin(axis=1)]
        steps = np.where(2 * abs(nearest - steps) <= reach, nearest, steps)
    tables = []
    critical = -np.log10(settings.alpha) - 1e-9
    for one in analyses:
        dates = one.panel.steps.searchsorted(steps).clip(1, len(one.panel.steps) - 1)
        changes = at_dates(one.panel, one.found, dates, one.of.window // 2)
        tables.append(result_columns(one.panel, one.found, changes))
    strengths = allowing_for_panels(np.array([table["strength"] for table in tables]), settings)
    best = strengths.argmax(axis=0), np.arange(len(steps))
    table = {name: np.array([table[name] for table in tables])[best] for name in tables[0]}
    with_data = np.unique(np.concatenate([one.panel.steps for one in analyses]))
    bits = np.array([1 << settings.of.index(one.of.name) for one in analyses])
    return table | {
        "position": steps,
        "before": with_data[with_data.searchsorted(steps) - 1],
        "after": steps,
        "position_low": np.minimum(table["position_low"], steps),
        "position_high": np.maximum(table["position_high"], steps),
        "strength": strengths[best],
        "significant": strengths[best] >= critical,
        "of": bits @ (strengths >= critical),
    }


def _similarity(values: np.ndarray, steps: np.ndarray, edges: np.ndarray) -> dict[str, np.ndarray]:
    """Return the cosines between stretches of rows, and the step at which each stretch begins.

    Single dates are mostly noise, so they are averaged over an eighth of a usual epoch.
    """
    values = uniform_filter1d(values, max(int(np.median(np.diff(edges))) // 8, 1), axis=0)
    starts = np.arange(0, len(values), -(-len(values) // _SIMILARITY_SIDE))
    sums = np.add.reduceat(values, starts)
    if values.shape[1] > 2:
        sums /= np.linalg.norm(sums, axis=1, keepdims=True) + 1e-300
    products = sums @ sums.T  # one or two series have too few directions to compare by those alone
    products /= np.diag(products).max() + 1e-300
    return {"similarity": products.astype(np.float32), "similarity_start": steps[starts]}


@one_blas_thread()
def run_segment(blocks: Blocks, summaries: Summaries, settings: Settings) -> Findings:
    """The cuts are those of least squares. `detect`'s test only says which are significant."""
    if not (analyses := analysed(blocks, summaries, settings)):
        return nothing_found(summaries, settings)
    blocks.announce("segmenting")
    rows = _Rows(analyses, settings)
    mixture = _mixture(analyses, rows, settings)
    steps = rows.steps
    fixed = rows.fixed
    path, count = chosen_path(mixture, fixed, rows.min_size, settings.n_changes)
    edges = path.edges[count]
    if settings.n_changes is None and not settings.has_slopes:
        leaders = [some for one in analyses if (some := _leaders(one, rows, mixture))]
        if leaders:
            edges = moved(edges, fixed, mixture, leaders, analyses[0].panel.n_series, rows.min_size)
        for of_panel in leaders:
            edges = of_panel.with_own_cuts(edges)
    if settings.max_changes is not None and len(edges) - len(fixed) > settings.max_changes:
        edges = path.edges[min(settings.max_changes, len(path.edges) - 1)]

    is_change = ~is_among(edges[1:-1], fixed)
    reach = rows.is_binned * int(analyses[0].panel.recipe.bins[1])
    table = _tested(analyses, steps[edges[1:-1][is_change]], settings, reach)
    table["explained"] = mixture.gains(neighbours(edges)[is_change])
    findings = findings_of(analyses, summaries, table, settings)
    positions = np.full((len(path.edges), len(path.edges) - 1), -1)
    for count, own in enumerate(path.edges):
        positions[count, :count] = steps[own[~is_among(own, fixed)]]
    starts = np.append(0, steps[edges[1:-1]])
    starts[1:][is_change] = table["position"]
    findings.epochs = {
        "start": starts,
        "state": states_of(mixture, edges, fixed, settings.n_states),
    }
    findings.path = {"path_explained": path.explained, "path_position": positions}
    findings.path |= _similarity(mixture.values, steps, edges)
    return findings
