"""`detect_each`: one read to fit the panel's model, and a lazy one that segments every series."""

from collections.abc import Callable
from functools import partial

from .._tuning import SAMPLE_SERIES
from ..engine.pool import Pool
from ..engine.source import Block, BlockIndex, Chunks, regions
from ..series.maps import blank_maps, segment_each
from ..series.panels import EachFindings, EachModel, fit_panel
from ..stats.settings import Settings
from ..summary.reading import surveyed
from ..summary.survey import Survey
from .maps import Layers, Mapper
from .one_thread import one_blas_thread


@one_blas_thread()
def analyse_each(
    blocks: Pool, settings: Settings, inspect: Callable[[Survey], object]
) -> EachFindings:
    """Read a sample of the panel, and learn from it the model under which each series is fitted."""
    n_bands = settings.n_bands
    survey = surveyed(blocks, settings.min_count, settings.seed, SAMPLE_SERIES)
    if survey.used:
        first = survey.sample._replace(values=survey.sample.values[::n_bands])
        inspect(survey._replace(sample=first, observed=survey.observed[::n_bands]))
    blocks.announce("fitting the noise")
    return EachFindings(fit_panel(survey, settings), survey.used, survey.infinities)


@one_blas_thread()
def _of_block(block: Block, model: EachModel) -> Layers:
    return segment_each(block.raw, model)


def each_mappers(model: EachModel, chunks: Chunks) -> tuple[dict[BlockIndex, Mapper], Layers]:
    mapper = partial(_of_block, model=model)
    return {at: mapper for at, _ in regions(chunks)}, blank_maps(model, 0)
