"""One analysis of one panel, by either method."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..blocks.maps import Marking
from ..blocks.sample import Survey
from ..engine.pool import OneBlock, Pool
from .components import LongScores, for_scores, scores_of
from .paper import mark_paper, run_paper
from .pilot import Pilot
from .robust import mark_robust, run_robust
from .settings import Findings, Settings, no_changes

FEWEST_STEPS = 4


def analyse(
    pool: Pool | OneBlock,
    settings: Settings,
    inspect: Callable[[Survey], None] | None = None,
    long_scores: LongScores | None = None,
) -> Findings:
    """`inspect` sees the sample first."""
    recipe = settings.recipe(pool.n_steps)
    survey = pool.survey(recipe, settings.seed)
    if np.count_nonzero(survey.observed) < FEWEST_STEPS:
        marking = Marking(recipe, None, np.array([0, pool.n_steps]), np.empty(0))
        changes = no_changes(settings.robust)
        return Findings(changes, marking, survey.observed, survey.used, survey.infinities)
    if inspect is not None:
        inspect(survey)
    pilot = Pilot(pool, survey, recipe, settings.known_scale) if settings.robust else None
    if not settings.pca:
        if pilot is None:
            findings = run_paper(pool, survey, recipe, settings)
        else:
            findings = run_robust(pool, survey, pilot, settings)
    else:
        findings = analyse(scores_of(pool, survey, settings, long_scores), for_scores(settings))
        findings.diagnostics["components"] = findings.used
        findings.observed = survey.observed
        findings.used, findings.infinities = survey.used, survey.infinities
        positions = findings.changes["position"]
        if pilot is None:
            findings.marking = mark_paper(pool, survey, recipe, positions, settings)
        else:
            findings.marking = mark_robust(pool, pilot, positions, settings.alpha)
    if settings.design is not None:
        # The maps are net of a design fitted beside the changes that are reported.
        fitted = replace(
            findings.marking.recipe, changes=tuple(findings.changes["position"].tolist())
        )
        findings.marking = findings.marking._replace(recipe=fitted)
    return findings
