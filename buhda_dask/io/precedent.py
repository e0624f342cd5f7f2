"""How earlier files were read, so that later ones are read in the same way.

One night's files alone may not show which part of a name is the date, that a quality layer is due,
or whether an offset is in their counts. Opening files both follows a precedent and adds to it.
"""

import json
from dataclasses import asdict, dataclass, field

import numpy as np

from .places import Place

_EXAMPLES = 12


@dataclass
class Precedent:
    paths: list[str] = field(default_factory=list)  # of some files, from their folder on
    # Of a known product.
    layers: dict[str, str] = field(default_factory=dict)  # by sensor and common name
    metres: dict[str, int] = field(default_factory=dict)  # by layer
    has_quality: bool = False
    has_offset: dict[str, bool] = field(default_factory=dict)  # before ESA added it, and since
    # Of other rasters, by a layer's name and type: its nodata, scale and offset.
    packing: dict[str, tuple[float | None, float, float]] = field(default_factory=dict)
    words: dict[str, list[str]] = field(default_factory=dict)  # in the names, by layer and extent
    # Of stores, by a variable's name and type.
    fill_values: dict[str, list[float]] = field(default_factory=dict)
    ends_lines: bool | None = None  # whether the last row of a table has a line end

    @classmethod
    def from_json(cls, text: str) -> "Precedent":
        return cls(**json.loads(text))

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    def add_examples(self, places: list[Place]) -> None:
        """Keep a few paths, spread over all, beside those that are known."""
        spread = np.unique(np.linspace(0, len(places) - 1, _EXAMPLES).astype(int))
        new = [short_path(places[k]) for k in spread] if places else []
        self.paths = list(dict.fromkeys([*self.paths, *new]))[:_EXAMPLES]


def short_path(place: Place) -> str:
    """Return its folder's name and its own, without any credential."""
    return "/".join(str(place).replace("\\", "/").split("/")[-2:])
