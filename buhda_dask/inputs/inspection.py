"""What the sample shows of how the input was read."""

from .._errors import counted, note
from ..summary.survey import Survey
from .panel import Panel
from .times import spelled


def description(panel: Panel, survey: Survey | None) -> str:
    """What was taken for time and for series, and how much is missing."""
    labels = panel.labels
    sizes = panel.array.sizes
    series = " × ".join(f"{dim} ({sizes[dim]:,})" for dim in panel.series_dims) or "one"
    text = f"time: {panel.labels_name}, {len(labels):,} steps from {spelled(labels[0])} to "
    text += f"{spelled(labels[-1])}; series: {series}"
    if survey is None or not survey.used:
        return text
    missing = 1 - survey.observed.sum() / survey.used / len(labels)
    return f"{text}; {missing:.1%} missing"


def note_gaps(fill_values: int, filled: int, about: str = "") -> None:
    """Log the counts of the values that were found to be gaps in disguise."""
    if fill_values:
        note(
            f"gaps: {about}{counted(fill_values, 'fill value')}, such as -9999, far from all others"
        )
    if filled:
        note(f"gaps: {about}{counted(filled, 'value')} that had been repeated or interpolated")
