"""Groups that are products of cuts along each series dimension: tiles, or labels of one dimension.

Each series gets the index that it would have in a call on its group alone, so that both draw the
same sample.
"""

from typing import NamedTuple

import numpy as np


class Cut(NamedTuple):
    """The part `start:stop` of one dimension."""

    n_groups: int
    length: int
    width: int  # of a tile
    start: int
    stop: int
    table: np.ndarray | None = None  # in place of tiles; the rows of `resolve`

    @classmethod
    def into_tiles(cls, length: int, width: int) -> "Cut":
        return cls(-(-length // width), length, width, 0, length)

    @classmethod
    def by_codes(cls, codes: np.ndarray, n_groups: int) -> "Cut":
        """A code of -1 is in no group."""
        sizes = np.bincount(codes + 1, minlength=n_groups + 1)
        rank = np.argsort(np.argsort(codes, kind="stable")) - (np.cumsum(sizes) - sizes)[codes + 1]
        table = np.stack([codes, rank, sizes[codes + 1]])
        return cls(n_groups, len(codes), 1, 0, len(codes), table)

    def within(self, part: slice) -> "Cut":
        table = None if self.table is None else self.table[:, part]
        return self._replace(start=part.start, stop=part.stop, table=table)

    def resolve(self) -> np.ndarray:
        """Three rows: each element's group, its rank in the group, and the group's extent."""
        if self.table is not None:
            return self.table
        group, rank = np.divmod(np.arange(self.start, self.stop), self.width)
        return np.stack([group, rank, np.minimum(self.width, self.length - group * self.width)])


Grid = tuple[Cut, ...]


def groups_and_index(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """For each series, flattened: its group, negative for none, and its index in the group."""
    groups, index = np.zeros((), np.int64), np.zeros((), np.int64)
    for cut in grid:
        group, rank, extent = cut.resolve()
        groups = groups[..., None] * cut.n_groups + group
        index = index[..., None] * extent + rank
    return groups.ravel(), index.ravel()


def within_part(grid: Grid, part: tuple[slice, ...]) -> Grid:
    return tuple(cut.within(side) for cut, side in zip(grid, part, strict=True))


def group_sizes(grid: Grid) -> dict[int, int]:
    """Return the number of series in each group that the grid's cuts make."""
    groups = np.zeros((), np.int64)
    sizes = np.ones((), np.int64)
    for cut in grid:
        group, size = np.unique(cut.resolve()[0], return_counts=True)
        groups = groups[..., None] * cut.n_groups + group
        sizes = sizes[..., None] * size
    return dict(zip(groups[groups >= 0].tolist(), sizes[groups >= 0].tolist(), strict=True))
