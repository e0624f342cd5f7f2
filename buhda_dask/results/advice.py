"""What to tell a user whose answer is empty, or not all significant."""

import math
from typing import Any

from ..inputs.request import Request
from ..inputs.times import spelled
from ..stats.findings import Findings

_DESCRIBED = (
    "epochs describe the panel, and noise alone could have made those that are not significant. "
    "For the changes that are beyond it, use detect"
)
_NOT_THE_BEST = (
    "some of these changes are not significant. For the best fit with so many, use segment with "
    "n_changes"
)
_SEGMENT = "segment, to cut the panel into its epochs, such as faint blocks of a task"
_SLOW_NOISE = 3  # the long-run ratio beyond which the noise may hold a season or a drift


def advice(request: Request, findings: Findings) -> dict[str, str]:
    """The attribute `advice`, if the user may have meant another question, or has no answer."""
    diagnostics = findings.diagnostics
    changes = findings.changes
    if of := diagnostics.get("candidate_of"):
        asked = " or ".join(request.settings.of)
        epochs = "" if request.settings.finds_epochs else f"; or {_SEGMENT}"
        return {
            "advice": f"the {asked} shows no significant change, but the {of} plainly changes: try "
            f'of="{of}" (--of {of}){epochs}'
        }
    if request.settings.finds_epochs:
        return {"advice": _DESCRIBED} if not changes["significant"].all() else {}
    if request.options.n_changes and request.options.robust:
        is_weak = changes["strength"] < -math.log10(request.options.alpha)
        return {"advice": _NOT_THE_BEST} if is_weak.any() else {}
    if "candidate_position" not in diagnostics:
        return {}
    position = diagnostics["candidate_position"]
    options = request.options
    label = spelled(request.panel.labels[position])
    where = f"position {position}" + f" ({label})" * (label != str(position))
    needed = "" if options.thresholds else f" ({-math.log10(options.alpha):.1f} is needed)"
    strength = math.floor(10 * diagnostics["candidate_strength"]) / 10
    return {
        "advice": f"the strongest candidate is at {where}, with strength {strength}{needed}. "
        f"Try {_next_step(request, diagnostics)}"
    }


def _next_step(request: Request, diagnostics: dict[str, Any]) -> str:
    options = request.options
    steps = [_SEGMENT]
    is_slow = diagnostics["noise_long_run_ratio"] > _SLOW_NOISE
    if is_slow and options.season is None:
        steps.append('season="auto" (--season auto), since slow noise may be a season')
    if is_slow and not options.has_slopes:
        degree = options.trend + 1
        steps.append(f"trend={degree} (--trend {degree}), since drift can hide a change")
        steps.append('segments="linear" (--segments linear), for changes of slope')
    if math.prod(request.panel.values.shape[1:]) > 1:
        steps.append("detect_each (--each), if series change on dates of their own")
    steps.append("n_changes=1 (--n-changes 1), to see the candidate")
    return "; or ".join(steps)
