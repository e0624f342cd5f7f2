"""A map's pixels: where each lies in its CRS, and how large it is on the ground."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates

from .._errors import InputError, require
from .georeference import crs_of, crs_units_a_coordinate_unit, placement, plane_of

_LATTICE = 257  # pixels a side whose areas are measured. The others' are interpolated
_GEOCENTRIC = 4978  # EPSG's
_DISTORTION = 0.005  # up to which a projection's own measure of area stands


class Pixels:
    """Places are (column, row), counted from the first pixel's outer corner.

    Attributes:
        crs: pyproj's, or None.
        shape: The numbers of rows and of columns.
    """

    def __init__(self, image: xr.DataArray, attrs: dict[Any, Any]) -> None:
        """`attrs` are those of `grid_attributes`."""
        require("pyproj", "geotiff")
        self.plane = plane = plane_of(image)
        self.shape = image.sizes[plane.y], image.sizes[plane.x]
        self.crs = crs_of(image, attrs, plane)
        self._edges: list[np.ndarray] = []  # along x and y, where pixels are unevenly spaced
        try:
            self._transform = placement(image, attrs).get("transform")
        except InputError:
            unit = crs_units_a_coordinate_unit(image, plane, self.crs)
            self._edges = [_edges_of(image[dim].values * unit) for dim in plane[::-1]]
            self._transform = None

    @property
    def is_placed(self) -> bool:
        return self._transform is not None or bool(self._edges)

    def to_crs(self, places: np.ndarray) -> np.ndarray:
        """Return the (point, 2) x and y of (point, 2) places."""
        if self._transform is not None:
            return np.column_stack(self._transform * places.T)
        pairs = zip(places.T, self._edges, strict=True)
        return np.column_stack([np.interp(at, range(len(edges)), edges) for at, edges in pairs])

    def from_crs(self, points: np.ndarray) -> np.ndarray:
        """The reverse of `to_crs`. On an uneven grid, points outside it go to its rim."""
        if self._transform is not None:
            return np.column_stack(~self._transform * points.T)
        orders = [np.argsort(edges) for edges in self._edges]
        triples = zip(points.T, self._edges, orders, strict=True)
        return np.column_stack([np.interp(at, edges[order], order) for at, edges, order in triples])

    def hectares(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the area of each of those pixels, or NaN without a CRS."""
        areas = self._lattice
        if areas.size == 1:
            return np.full(len(rows), areas.item())
        sides = zip((rows, columns), areas.shape, self.shape, strict=True)
        places = [at * ((count - 1) / max(size - 1, 1)) for at, count, size in sides]
        return np.asarray(map_coordinates(areas, places, order=1, mode="nearest"))

    @functools.cached_property
    def _lattice(self) -> np.ndarray:
        """The hectares of evenly spread pixels, or one number for all.

        A pixel's corners are taken to the Earth's own three axes, which have no seam and no pole.
        """
        if self.crs is None or not self.is_placed:
            return np.full((1, 1), np.nan)
        counts = self.shape if self._edges else np.minimum(self.shape, _LATTICE)
        rows, columns = (np.linspace(0, n - 1, k) for n, k in zip(self.shape, counts, strict=True))
        firsts = np.stack(np.meshgrid(columns, rows), axis=-1).reshape(-1, 2)
        corners = [self.to_crs(firsts + side) for side in ((0, 0), (1, 1), (1, 0), (0, 1))]
        unit = self.crs.axis_info[0].unit_conversion_factor
        areas = nominal = _hectares_within([np.pad(xy * unit, ((0, 0), (0, 1))) for xy in corners])
        if self.crs.is_projected or self.crs.is_geographic:
            areas = _hectares_within([self._geocentric(xy) for xy in corners])
        if not self.crs.is_geographic and not (abs(nominal / areas - 1) > _DISTORTION).any():
            areas = nominal
            if not self._edges:
                return np.full((1, 1), abs(self._transform.determinant) * unit**2 / 1e4)  # type: ignore[union-attr]
        return np.nan_to_num(areas, posinf=0).reshape(len(rows), len(columns))

    def _geocentric(self, points: np.ndarray) -> np.ndarray:
        import pyproj

        x, y = points.T
        y = y.clip(-90, 90) if self.crs.is_geographic else y  # a pixel may be centred on a pole
        transformer = pyproj.Transformer.from_crs(self.crs, _GEOCENTRIC, always_xy=True)
        found = np.column_stack(transformer.transform(x, y, np.zeros(len(x))))
        return np.where(np.isfinite(found), found, np.nan)


def _edges_of(centres: np.ndarray) -> np.ndarray:
    if len(centres) < 2 or abs(np.sign(np.diff(centres)).sum()) < len(centres) - 1:
        raise InputError("a map's coordinates must rise or fall throughout: sort them")
    padded = np.pad(centres.astype(float), 1, mode="reflect", reflect_type="odd")
    return np.asarray((padded[1:] + padded[:-1]) / 2)


def _hectares_within(corners: list[np.ndarray]) -> np.ndarray:
    """`corners` are (pixel, 3) metres: the two ends of one diagonal, and then of the other."""
    cross = np.cross(corners[1] - corners[0], corners[3] - corners[2])
    return np.asarray(np.linalg.norm(cross, axis=1) / 2e4)
