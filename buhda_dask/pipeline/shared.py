"""`detect`, from a summary to its findings."""

from functools import partial

import numpy as np

from ..engine.blocks import Blocks
from ..shared.analysis import Found, changes_of
from ..shared.panel import Panel
from ..shared.reporting import diagnostics_of, in_order, reported, segments_of, table_of
from ..stats.findings import Findings, tree_columns
from ..stats.settings import Settings
from ..stats.tree import Tree
from ..summary.block import projected
from ..summary.recipe import Recipe
from ..summary.summary import Summary
from .one_thread import one_blas_thread


def analysed(
    blocks: Blocks, summary: Summary, recipe: Recipe, settings: Settings
) -> tuple[Panel, Tree, Found]:
    blocks.announce("testing")
    panel = Panel(summary, recipe, settings)

    def project(contrasts: np.ndarray) -> np.ndarray:
        """A panel that is both long and wide is read again for this."""
        at_steps = np.zeros((recipe.n_steps, contrasts.shape[1]))
        at_steps[panel.steps] = contrasts
        products = summary.pooled_products(recipe.bins)
        if products.gram.size:
            function = partial(
                projected,
                recipe=recipe,
                contrasts=at_steps,
                counts_dominant=summary.counts_dominant,
            )
            return np.asarray(blocks.total("locating", function)[panel.steps])
        columns = np.nan_to_num(products.columns)
        return np.asarray(columns[panel.steps] @ (columns.T @ at_steps.astype(np.float32)))

    tree = panel.tree()
    return panel, tree, changes_of(panel, tree, project)


def findings_of(panel: Panel, tree: Tree, found: Found, table: dict[str, np.ndarray]) -> Findings:
    survey, edges = panel.summary.survey, np.append(panel.steps, len(panel.settings.clock))
    edges[0] = 0
    return Findings(
        changes=table,
        segments=segments_of(panel, found, table),
        used=survey.used,
        infinities=survey.infinities,
        tree=tree_columns(edges[tree.triples], tree.statistics),
        diagnostics=diagnostics_of(panel, found),
    )


@one_blas_thread()
def run_detect(blocks: Blocks, summary: Summary, recipe: Recipe, settings: Settings) -> Findings:
    panel, tree, found = analysed(blocks, summary, recipe, settings)
    changes = in_order(reported(panel, found, tree, settings.n_changes))
    findings = findings_of(panel, tree, found, table_of(panel, found, changes))
    is_empty = not changes and settings.n_changes is None and settings.max_changes != 0
    if is_empty and not settings.brief:
        for candidate in reported(panel, found, tree, 1):
            findings.diagnostics["candidate_position"] = int(panel.steps[candidate.start])
            findings.diagnostics["candidate_strength"] = max(candidate.strength, 0.0)
    return findings


@one_blas_thread()
def with_segments(findings: Findings, summary: Summary, recipe: Recipe, settings: Settings) -> None:
    """Give changes that were found in principal components the maps of the series themselves."""
    panel = Panel(summary, recipe, settings)
    white = Found.nothing(len(panel.steps))
    findings.segments = segments_of(panel, white, findings.changes)
