"""A summary as plain arrays, for a checkpoint."""

import numpy as np

from ..kernels.raw import Raw
from .leaders import Leaders
from .products import Products
from .summary import Summaries, Summary
from .survey import Survey

_SUMS = ("absent", "total", "tails")
_GROUPS = {"products": Products, "withheld": Products, "leaders": Leaders}


def pack_summaries(summaries: Summaries) -> dict[str, np.ndarray]:
    return {
        f"{of}-{name}": part for of, one in summaries.items() for name, part in _packed(one).items()
    }


def unpack_summaries(stored: dict[str, np.ndarray], names: list[str]) -> Summaries:
    return {
        of: _unpacked({name.removeprefix(f"{of}-"): part for name, part in stored.items()})
        for of in names
    }


def _packed(summary: Summary) -> dict[str, np.ndarray]:
    survey = summary.survey
    counts = survey.used, survey.infinities, survey.digest, survey.size, *survey.disguised
    return {
        **{
            f"{group}_{name}": part
            for group in _GROUPS
            for name, part in getattr(summary, group)._asdict().items()
        },
        "n_dominant": np.array(summary.n_dominant),
        **{name: getattr(summary, name) for name in _SUMS},
        "counts": np.array(counts, np.uint64),
        "observed": survey.observed,
        "priority": survey.priority,
        "sample": survey.sample.values,
        **({} if survey.sample.scale is None else {"sample_scale": survey.sample.scale}),
    }


def _unpacked(stored: dict[str, np.ndarray]) -> Summary:
    used, infinities, digest, size, fill_values, filled = stored["counts"].tolist()
    survey = Survey(
        used=used,
        observed=stored["observed"],
        infinities=infinities,
        digest=digest,
        priority=stored["priority"],
        sample=Raw(stored["sample"], None, stored.get("sample_scale")),
        size=size,
        disguised=(fill_values, filled),
    )
    products, withheld, leaders = (
        kind(*(stored[f"{group}_{name}"] for name in kind._fields))  # type: ignore[attr-defined]
        for group, kind in _GROUPS.items()
    )
    n_dominant = int(stored["n_dominant"])
    return Summary(
        survey,
        products,
        withheld,
        n_dominant,
        leaders=leaders,
        **{name: stored[name] for name in _SUMS},
    )
