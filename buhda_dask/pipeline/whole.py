"""One analysis of one panel, by either method."""

from collections.abc import Callable

import numpy as np

from ..kernels.maps import Model
from ..kernels.sample import Survey
from ..stats.findings import Findings, no_changes
from ..stats.settings import FEWEST_STEPS, Settings
from .blocks import Blocks
from .components import LongScores, for_scores, scores_of
from .epochs import run_segment
from .paper import model_paper, run_paper
from .robust import model_robust, run_robust


def analyse(
    blocks: Blocks,
    settings: Settings,
    inspect: Callable[[Survey], None] | None = None,
    long_scores: LongScores | None = None,
) -> Findings:
    """`inspect` sees the sample first."""
    recipe = settings.recipe(blocks.n_steps)
    survey = blocks.survey(recipe, settings.seed)
    if np.count_nonzero(survey.observed) < FEWEST_STEPS:
        model = Model(recipe, None, np.array([0, blocks.n_steps]), np.empty(0))
        changes = no_changes(settings)
        return Findings(changes, model, survey.observed, survey.used, survey.infinities)
    if inspect is not None:
        inspect(survey)
    if settings.finds_epochs:
        return run_segment(blocks, survey, recipe, settings)
    run, model_at = (run_robust, model_robust) if settings.robust else (run_paper, model_paper)
    if not settings.pca:
        return run(blocks, survey, recipe, settings)
    findings = analyse(scores_of(blocks, survey, settings, long_scores), for_scores(settings))
    findings.diagnostics["components"] = findings.used
    findings.observed = survey.observed
    findings.used, findings.infinities = survey.used, survey.infinities
    findings.model = model_at(blocks, survey, recipe, findings.changes, settings)
    return findings
