"""One analysis of one panel, by either method."""

import contextlib
from collections.abc import Callable

import numpy as np

from ..engine.blocks import Blocks
from ..kernels.raw import Maps, Raw
from ..paper import maps as paper_maps
from ..paper.passes import passes_over
from ..paper.procedure import run_paper, segments_beside
from ..shared import maps as shared_maps
from ..stats.findings import Findings, Segments, no_changes
from ..stats.settings import FEWEST_STEPS, Settings
from ..summary.reading import summarised
from ..summary.recipe import Recipe
from ..summary.survey import Survey
from .choices import what_else_changes
from .components import LongScores, for_scores, scores_of
from .epochs import run_segment
from .shared import run_detect, with_segments

Inspect = Callable[[Survey], Settings | None]
"""Sees the survey before any change is sought, and may return the settings to go on with."""


def analyse(
    blocks: Blocks,
    settings: Settings,
    inspect: Inspect | None = None,
    long_scores: LongScores | None = None,
) -> Findings:
    """Read one panel or group, and find its changes by the method that the settings ask for.

    `inspect` sees the survey first, and may return other settings.
    """
    with contextlib.ExitStack() as stack:
        if settings.robust:
            summaries = summarised(blocks, settings)
            survey = summaries["mean"].survey
        else:
            passes = stack.enter_context(contextlib.closing(passes_over(blocks)))
            survey = passes.survey(settings)
        if np.count_nonzero(survey.observed) < FEWEST_STEPS:
            segments = Segments.one(blocks.n_steps)
            return Findings(no_changes(settings), segments, survey.used, survey.infinities)
        if inspect is not None:
            settings = inspect(survey) or settings
        if not settings.pca and not settings.robust:
            return run_paper(passes, survey, settings)
        if not settings.pca:
            run = run_segment if settings.finds_epochs else run_detect
            findings = run(blocks, summaries, settings)
            is_still = not (findings.changes["strength"] >= -np.log10(settings.alpha)).any()
            if (
                is_still
                and not settings.brief
                and (of := what_else_changes(summaries["mean"], settings))
            ):
                findings.diagnostics["candidate_of"] = of
            return findings
        findings = analyse(scores_of(blocks, survey, settings, long_scores), for_scores(settings))
        findings.diagnostics["components"] = findings.used
        findings.used = survey.used
        findings.infinities = survey.infinities
        if settings.robust:
            recipe = Recipe.of_panel(settings, blocks.n_series)
            with_segments(findings, summaries["mean"], recipe, settings)
        else:
            findings.segments = segments_beside(passes, survey, findings.changes, settings)
        return findings


def maps_of(raw: Raw, segments: Segments, settings: Settings) -> Maps:
    return (shared_maps if settings.robust else paper_maps).maps(raw, segments, settings)
