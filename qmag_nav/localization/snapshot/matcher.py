"""The snapshot matcher: simultaneous readings in, a place with a status out."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.localization.snapshot.array_search import ArraySearch, Effort
from qmag_nav.localization.snapshot.cell_search import CellQuery, CellSearch, Hits
from qmag_nav.localization.snapshot.coarse_to_fine import coarse_to_fine
from qmag_nav.localization.snapshot.layers import MapLayers
from qmag_nav.localization.snapshot.map_index import MapIndex
from qmag_nav.localization.snapshot.misfit import Misfit, map_error_correlation
from qmag_nav.localization.snapshot.ranking import Places
from qmag_nav.localization.snapshot.region import Region
from qmag_nav.localization.snapshot.sensor_array import SensorArray
from qmag_nav.localization.snapshot.settings import MatchingSettings
from qmag_nav.localization.snapshot.snapshot import Snapshot
from qmag_nav.localization.snapshot.total_field import CORNER_SHIFTS
from qmag_nav.localization.snapshot.verdict import Fit, judge, outvoted

__all__ = ["MatchingSettings", "SnapshotMatcher"]

_CANDIDATE_MARGIN = 20.0  # a cell this much costlier than the best is 22,000 times less likely
_ARRAY_MARGIN = 8.0
_DOUBT_MARGIN = 12.0
_DOUBT_EFFORT = Effort(cells=30_000, patches=20_000, linear_patches=2_000)
# The error of continuing upward is smooth: its length, and the share of its variance that is not.
_SMOOTH_CELLS, _ROUGH_SHARE = 4.0, 0.02
_ROUNDING_NT = 0.002  # of maps held in single precision

Box = Sequence[float]


class SnapshotMatcher:
    """Matches each snapshot on its own; nothing is carried from one to the next.

    A prepared map brings its index. For many fixes on another large map, pass
    `index=MapIndex.build(field_map, time_s)`; the answers are the same without.
    A `region` is (south, west, north, east) in degrees.
    """

    def __init__(
        self,
        field_map: FieldMap,
        settings: MatchingSettings | None = None,
        *,
        index: MapIndex | None = None,
    ) -> None:
        self.field_map = field_map
        self.settings = settings or MatchingSettings()
        self._layers = MapLayers(field_map, index)
        self._last_array: tuple[object, SensorArray] | None = None
        self._last_region: tuple[object, Region] | None = None

    def match(
        self, readings: Sequence[FieldReading], *, yaw_rad: float = 0.0, region: Box | None = None
    ) -> Estimate:
        """The place of `base_link`, from sensors at any offsets. Readings of NaN are left out."""
        if not readings:
            return Estimate(math.nan, Status.SEARCHING)
        snapshot = Snapshot.of_readings(readings, self.settings.unknown_sigma_nt)
        offsets_m = np.array([reading.offset_m[:2] for reading in readings])
        if not math.isfinite(yaw_rad) and offsets_m.any():
            raise InputError("Matching an array needs its heading; give a finite yaw.")
        if len(snapshot.used) < self.settings.fewest_readings:
            return Estimate(snapshot.time_s, Status.SEARCHING)
        search = self._layers.search(snapshot.time_s, snapshot.altitude_m)
        snapshot = self._layers.levelled(snapshot, search)
        array = self._array(offsets_m, yaw_rad if offsets_m.any() else 0.0)
        cells = self._region(region) or search.whole
        corners = array.corners() if self.settings.on_nodes > 0 else None
        estimate = None
        if corners is not None:
            spanned = cells.where(array.spans_cell)
            estimate = self._on_corners(search, snapshot, corners[snapshot.used], spanned, array)
        if estimate is None or (estimate.status is Status.LOST and self.settings.on_nodes < 1):
            estimate = self._anywhere(search, snapshot, array, cells)
        return replace(estimate, yaw_rad=yaw_rad)

    def match_corners(
        self,
        corners_nt: Sequence[float] | Array,
        covariance_nt2: float | Sequence[float] | Array,
        time_s: float,
        *,
        altitude_m: float = math.nan,
        region: Box | None = None,
    ) -> Estimate:
        """The paper's form: the cell whose corners LL, LR, UL, UR have this total field.

        A corner with no sensor is NaN. The covariance is one variance, four, or a 4×4 matrix.
        """
        snapshot = Snapshot.of_corners(corners_nt, covariance_nt2, time_s, altitude_m)
        if len(snapshot.used) < self.settings.fewest_readings:
            return Estimate(time_s, Status.SEARCHING)
        search = self._layers.search(time_s, altitude_m)
        snapshot = self._layers.levelled(snapshot, search)
        return self._on_corners(search, snapshot, snapshot.used, self._region(region), None)

    def _region(self, box: Box | None) -> Region | None:
        if box is None or not len(box):
            return None
        if self._last_region is None or self._last_region[0] != tuple(box):
            self._last_region = tuple(box), Region.of_box(self.field_map.grid, box)
        return self._last_region[1]

    def _array(self, offsets_m: Array, yaw_rad: float) -> SensorArray:
        key = (offsets_m.tobytes(), yaw_rad)
        if self._last_array is None or self._last_array[0] != key:
            self._last_array = key, SensorArray(self.field_map.grid, offsets_m, yaw_rad)
        return self._last_array[1]

    def _misfit(self, search: CellSearch, snapshot: Snapshot, shifts: Array, metric: str) -> Misfit:
        correlation = map_error_correlation(shifts)
        map_nt2 = self.settings.map_error_nt**2 + snapshot.map_error_nt**2
        height_nt2 = np.outer(snapshot.height_error_nt, snapshot.height_error_nt)
        covariance_nt2 = (
            snapshot.covariance_nt2
            + (map_nt2 + height_nt2) * correlation
            + self.settings.offset_sigma_nt**2
            + _ROUNDING_NT**2 * np.eye(len(shifts))
        )
        if search.field.band_nt is None:
            return Misfit(snapshot.field_nt, covariance_nt2, metric)
        if search.field.field_map.uncertainty_nt is None:  # the band is that of continuing alone
            shared = np.exp(-np.sum((shifts[:, None] - shifts) ** 2, axis=-1) / _SMOOTH_CELLS**2)
            correlation = (1 - _ROUGH_SHARE) * shared + _ROUGH_SHARE * correlation
        return Misfit(snapshot.field_nt, covariance_nt2, metric, correlation)

    def _gate(self, freedom: int) -> float:
        return float(chdtri(freedom, self.settings.lost_probability))

    def _on_corners(
        self,
        search: CellSearch,
        snapshot: Snapshot,
        corners: Array,
        region: Region | None,
        array: SensorArray | None,
    ) -> Estimate:
        settings, nodes = self.settings, CORNER_SHIFTS[corners]
        misfit = self._misfit(search, snapshot, nodes, settings.fine_metric)
        gate = self._gate(misfit.dimensions)
        query = CellQuery(misfit, corners, region, _CANDIDATE_MARGIN, gate + _CANDIDATE_MARGIN)

        def places(hits: Hits) -> Places:
            pixel = np.array(np.divmod(hits.cells, search.field.shape[1]), float)
            if array is None:
                pixel += 0.5
            else:
                pixel += (nodes[..., None] - array.shifts(*pixel + 0.5)[snapshot.used]).mean(axis=0)
            return Places(pixel, -hits.cost / 2, hits.distance2, are_cells=True)

        def sensors(pixel: Array) -> Array:
            if array is None:
                return pixel - 0.5 + nodes
            return np.rint(pixel + array.shifts(*pixel[:, None])[snapshot.used, :, 0])

        def doubted(wide: Misfit) -> Places:
            return places(search.exact(query._replace(misfit=wide, margin=_DOUBT_MARGIN)))

        hits = search.scan(query) if settings.search == "scan" else search.exact(query)
        # Off the nodes, an array's readings fit some cell only by chance, as doubted ones do.
        doubt = settings.doubt if array is None else max(settings.doubt, 1 - settings.on_nodes)
        fit = Fit(misfit, places(hits), gate, sensors, doubted, doubt)
        estimate = judge(fit, snapshot, search.field, settings)
        if settings.search != "coarse-to-fine" or estimate.status is Status.LOST:
            return estimate
        coarse = self._misfit(search, snapshot, nodes, settings.coarse_metric)
        seen = coarse_to_fine(search, query._replace(limit=math.inf), coarse, settings)
        if seen.best == hits.best:
            return estimate
        partial = replace(fit, places=replace(places(seen), is_complete=False))
        share = math.exp(min(partial.places.log_total - fit.places.log_total, 0))
        return outvoted(judge(partial, snapshot, search.field, settings), estimate, share)

    def _anywhere(
        self, search: CellSearch, snapshot: Snapshot, array: SensorArray, region: Region
    ) -> Estimate:
        used = snapshot.used
        misfit = self._misfit(
            search, snapshot, array.central_shifts[used], self.settings.fine_metric
        )
        # Fitting a position takes two degrees of freedom; the best sample is a little off the best.
        gate = self._gate(max(misfit.dimensions - 2, 1)) + 1
        limit = self._gate(misfit.dimensions) + _ARRAY_MARGIN

        def sensors(pixel: Array) -> Array:
            return pixel + array.shifts(*pixel[:, None])[used, :, 0]

        def doubted(wide: Misfit) -> Places:
            return ArraySearch(search, array, used, wide).places(
                region, limit - _DOUBT_MARGIN, _DOUBT_EFFORT
            )

        places = ArraySearch(search, array, used, misfit).places(region, limit, Effort())
        fit = Fit(misfit, places, gate, sensors, doubted, self.settings.doubt)
        return judge(fit, snapshot, search.field, self.settings)
