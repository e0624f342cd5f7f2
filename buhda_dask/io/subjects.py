"""Which files belong to which subject, where subjects are stacked side by side."""

import re
from collections import defaultdict

from .._errors import InputError, listed
from .places import Place

_RUN = re.compile(r"(?<![a-z0-9])(?:run[-_]?\d+|ses-[a-z0-9]+)(?![a-z0-9])", re.IGNORECASE)


def runs_by_subject(places: list[Place]) -> list[list[Place]]:
    """Group the files whose paths differ only in their `run-` and `ses-`, as BIDS names them."""
    groups: dict[str, list[Place]] = defaultdict(list)
    for place in places:
        groups[_RUN.sub("", place.url)].append(place)
    counts = {own[0].name: len(own) for own in groups.values()}
    if len(set(counts.values())) > 1:
        raise InputError(
            f"subjects need the same runs, but they have {listed(counts.values())} files, from "
            f"{listed(counts)} on: narrow the glob to the runs that all have"
        )
    return list(groups.values())


def files_by_label(places: list[Place], labels: list[str]) -> list[list[Place]] | None:
    """Return the files whose paths hold each label, or None if no path holds any."""
    patterns = [re.compile(rf"(?<![^\W_]){re.escape(label)}(?![^\W_])") for label in labels]
    by_name = [[place for place in places if own.search(place.name)] for own in patterns]
    by_path = [[place for place in places if own.search(place.url)] for own in patterns]
    groups = by_name if any(by_name) else by_path
    if not any(groups):
        return None
    if missing := [label for label, own in zip(labels, groups, strict=True) if not own]:
        raise InputError(
            f"files such as {next(filter(None, groups))[0]} are matched to the inputs by their "
            f"labels, and none has the label {listed(missing)}: give a file for each"
        )
    return groups
