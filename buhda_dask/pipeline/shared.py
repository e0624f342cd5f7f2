"""`detect`, from a panel's summaries to its findings."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..derived import DERIVED, Derived
from ..engine.blocks import Blocks
from ..shared.analysis import PanelFit, changes_of
from ..shared.merging import Table, merged_tables
from ..shared.panel import Panel
from ..shared.partners import leading_scores_of
from ..shared.reporting import (
    bonferroni_square,
    critical_squares_of,
    diagnostics_of,
    in_order,
    reported,
    result_columns,
    segments_of,
)
from ..stats.findings import Findings, no_changes, tree_columns
from ..stats.settings import FEWEST_STEPS, Settings
from ..stats.tree import Tree
from ..summary.block import projected
from ..summary.pairs import of_pairs
from ..summary.recipe import Recipe
from ..summary.summary import Summaries, Summary
from .one_thread import one_blas_thread


class Analysis(NamedTuple):
    """Of one derived panel, or of the series themselves."""

    of: Derived
    panel: Panel
    tree: Tree
    found: PanelFit


def _projection(
    blocks: Blocks, summary: Summary, recipe: Recipe, contrasts: np.ndarray
) -> np.ndarray:
    """Multiply the Gram matrix into (date, k) contrasts. A long, wide panel is read again."""
    steps = np.flatnonzero(summary.survey.observed)
    at_steps = np.zeros((recipe.n_steps, contrasts.shape[1]))
    at_steps[steps] = contrasts
    products = summary.pooled_products(recipe.bins)
    if products.gram.size:
        function = partial(
            projected, recipe=recipe, contrasts=at_steps, counts_dominant=summary.counts_dominant
        )
        return np.asarray(blocks.total(f"locating the {recipe.of}", function)[steps])
    columns = np.nan_to_num(products.columns)
    return np.asarray(columns[steps] @ (columns.T @ at_steps.astype(np.float32)))


def analysed(blocks: Blocks, summaries: Summaries, settings: Settings) -> list[Analysis]:
    """Test each derived panel that is asked for and has data, with an even share of `alpha`."""
    blocks.announce("testing")
    analyses = []
    own = replace(settings, alpha=settings.alpha / len(settings.of))
    for name in settings.of:
        summary = summaries[name]
        recipe = Recipe.of_panel(settings, blocks.n_series, name)
        if DERIVED[name].is_of_pairs:
            summary, recipe = of_pairs(summary, recipe)
        if np.count_nonzero(summary.survey.observed) >= FEWEST_STEPS:
            panel = Panel(
                summary, recipe, replace(own, known_scale=False) if name != "mean" else own
            )
            tree = panel.tree()
            found = changes_of(panel, tree, partial(_projection, blocks, summary, recipe))
            analyses.append(Analysis(DERIVED[name], panel, tree, found))
    return analyses


def findings_of(
    analyses: list[Analysis], summaries: Summaries, table: Table, settings: Settings
) -> Findings:
    """The tree and the description of the noise are those of the first derived panel."""
    survey = summaries["mean"].survey
    first = analyses[0]
    edges = np.append(first.panel.steps, len(settings.clock))
    edges[0] = 0
    levels = {
        name: np.full(len(table["position"]), bonferroni_square(one.survey.used, settings.alpha))
        for name, one in summaries.items()
    }
    for of, panel, _, found in analyses:
        if not of.is_of_pairs:
            levels[of.name] = critical_squares_of(panel, found, table)
    segments = segments_of(summaries["mean"], settings, table, levels)
    for of in (one.of for one in analyses if one.of.is_of_pairs):
        recipe = Recipe.of_panel(settings, survey.used, of.name)
        partners = leading_scores_of(summaries[of.name], recipe.bins, segments.edges)
        segments = segments._replace(partners=partners)
    return Findings(
        changes=table,
        segments=segments,
        used=survey.used,
        infinities=survey.infinities,
        tree=tree_columns(edges[first.tree.triples], first.tree.statistics),
        diagnostics=diagnostics_of(first.panel, first.found),
    )


def nothing_found(summaries: Summaries, settings: Settings) -> Findings:
    """Return the findings of a panel that has no change."""
    survey = summaries["mean"].survey
    table = no_changes(settings)
    levels = dict.fromkeys(summaries, np.empty(0))
    segments = segments_of(summaries["mean"], settings, table, levels)
    return Findings(table, segments, survey.used, survey.infinities)


def _table(analyses: list[Analysis], settings: Settings, number: int | None) -> Table:
    tables = {}
    for of, panel, tree, found in analyses:
        tables[of] = result_columns(panel, found, in_order(reported(panel, found, tree, number)))
    return merged_tables(tables, settings, settings.max_changes if number is None else number)


@one_blas_thread()
def run_detect(blocks: Blocks, summaries: Summaries, settings: Settings) -> Findings:
    """Find the changes in a panel's summaries. If there is none, name the best candidate."""
    if not (analyses := analysed(blocks, summaries, settings)):
        return nothing_found(summaries, settings)
    table = _table(analyses, settings, settings.n_changes)
    findings = findings_of(analyses, summaries, table, settings)
    is_empty = not len(table["position"]) and settings.n_changes is None
    if is_empty and settings.max_changes != 0 and not settings.brief:
        best = _table(analyses, settings, 1)
        for position, strength in zip(best["position"], best["strength"], strict=True):
            findings.diagnostics["candidate_position"] = int(position)
            findings.diagnostics["candidate_strength"] = float(strength)
    return findings


@one_blas_thread()
def with_segments(findings: Findings, summary: Summary, recipe: Recipe, settings: Settings) -> None:
    """Give changes that were found in principal components the maps of the series themselves."""
    panel = Panel(summary, recipe, settings)
    levels = {
        "mean": critical_squares_of(panel, PanelFit.nothing(len(panel.steps)), findings.changes)
    }
    findings.segments = segments_of(summary, settings, findings.changes, levels)
