"""A building's map as one stack of layers, at places x + iy about its origin."""

from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.gap_filling import fill_gaps
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.interpolation import bilinear
from qmag_nav.geo.frames import MapFrame

_LARGEST_CELL_M = 2.0
_UNSTATED_SHARE = 0.1  # of the field's spread: the σ of a map that states none


class Layers:
    """The anomaly, then any east, north and up, in `values_nt`; and their 1σ in `sigmas_nt`.

    `matched` picks the layers that a drive is compared by.
    """

    def __init__(self, field_map: FieldMap) -> None:
        self.map, self.cell_m = field_map, field_map.grid.cell_size_m
        if self.cell_m > _LARGEST_CELL_M:
            raise InputError(
                f"{field_map.name} has cells of {self.cell_m:.3g} m, and this is for buildings, "
                f"with cells of up to {_LARGEST_CELL_M:g} m; make a survey's map with `map grid`."
            )
        self.frame = local.FRAME if field_map.grid.is_local else MapFrame(*field_map.grid.origin)
        self.has_vector = field_map.vector_nt is not None
        self.matched = slice(int(self.has_vector), None)
        values, sigmas = [field_map.anomaly_nt], [field_map.uncertainty_nt]
        if field_map.vector_nt is not None:
            values += list(field_map.vector_nt)
            stated = field_map.vector_uncertainty_nt
            sigmas += [None] * 3 if stated is None else list(stated)
        self.values_nt = np.array(values)
        self.spread_nt = np.nanstd(self.values_nt, axis=(1, 2)) + 1e-3
        self.sigmas_nt = np.array(
            [
                0 * layer + (_UNSTATED_SHARE * spread if sigma is None else sigma)
                for layer, sigma, spread in zip(values, sigmas, self.spread_nt, strict=True)
            ],
            np.float32,
        )

    @cached_property
    def _mapped_pixels(self) -> Array:
        """The row and column of each cell with a value, as (n, 2)."""
        return np.argwhere(np.isfinite(self.values_nt[0]))

    @cached_property
    def mapped_m(self) -> Array:
        return self.places_of(self.map.grid, *self._mapped_pixels.T)

    @cached_property
    def _mapped_tree(self) -> KDTree:
        return KDTree(self._mapped_pixels)

    def pixels_of(self, place_m: Array) -> Array:
        return np.array(self.map.grid.to_pixel(*self.frame.to_geodetic(place_m.real, place_m.imag)))

    def places_of(self, grid: Grid, rows: Array, cols: Array) -> Array:
        x_m, y_m = self.frame.to_map(*grid.to_geodetic(rows, cols))
        return x_m + 1j * y_m

    def at(self, place_m: Array) -> tuple[Array, Array]:
        """The values and their 1σ, as (n, layers). Both are NaN off the map."""
        pixels = self.pixels_of(place_m)
        return sampled(self.values_nt, pixels), sampled(self.sigmas_nt, pixels)

    def off_map_m(self, place_m: Array) -> Array:
        """How far each place is from the nearest cell with a value."""
        return self._mapped_tree.query(self.pixels_of(place_m).T)[0] * self.cell_m

    def splined(self, pixels: Array) -> Array:
        """The values, as (layers, n). A map that was resampled linearly would lose its detail."""
        found = [
            ndimage.map_coordinates(one, pixels, mode="nearest") for one in filled(self.values_nt)
        ]
        return found + 0 * sampled(self.values_nt, pixels).T

    def change_within(self, place_m: Array, cells: float) -> Array:
        """By how much each layer changes over so many cells."""
        pixels = self.pixels_of(place_m)
        down, across = (
            sampled(self.values_nt, pixels + half) - sampled(self.values_nt, pixels - half)
            for half in np.eye(2)[:, :, None] * cells / 2
        )
        return np.nan_to_num(np.hypot(down, across))

    def as_map(self, grid: Grid, values_nt: Array, sigmas_nt: Array) -> FieldMap:
        return FieldMap(
            values_nt[0],
            grid,
            altitude_m=self.map.altitude_m,
            altitude_span_m=self.map.altitude_span_m,
            uncertainty_nt=sigmas_nt[0],
            name=self.map.name,
            vector_nt=values_nt[1:] if self.has_vector else None,
            vector_uncertainty_nt=sigmas_nt[1:],
        )


def filled(layers: Array) -> Array:
    layers = layers.copy()
    for layer in layers:
        fill_gaps(layer)
    return layers


def sampled(layers: Array, pixels: Array) -> Array:
    return np.stack([bilinear(layer, *pixels) for layer in layers], axis=-1)
