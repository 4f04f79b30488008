"""The map as it is at a snapshot's date and altitude, kept from one snapshot to the next."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.dates import check_time
from qmag_nav.localization.snapshot.cell_search import CellSearch
from qmag_nav.localization.snapshot.map_index import MapIndex
from qmag_nav.localization.snapshot.snapshot import Snapshot
from qmag_nav.localization.snapshot.total_field import TotalField

_SAME_TIME_S = 3600.0  # the core field moves by about 0.01 nT
_SAME_ALTITUDE_M = 0.25  # and by 0.006 nT


class MapLayers:
    """Gives the search for a date and an altitude, and keeps the last one."""

    def __init__(self, field_map: FieldMap, index: MapIndex | None = None) -> None:
        self._field_map = field_map
        self._index = index or MapIndex.of(field_map)
        self._search: CellSearch | None = None

    def search(self, time_s: float, altitude_m: float = math.nan) -> CellSearch:
        """Without an altitude, at the map's own, or at 0 m where it states none."""
        if self._field_map.grid.has_core:
            check_time(time_s)
        if math.isnan(altitude_m):
            altitude_m = self._field_map.altitude_m or 0.0
        last = self._search
        if last is not None and abs(altitude_m - last.field.altitude_m) <= _SAME_ALTITUDE_M:
            if abs(time_s - last.field.time_s) <= _SAME_TIME_S:
                return last
            layer, index, altitude_m = last.field.field_map, last.index, last.field.altitude_m
        else:
            layer = self._field_map.at_altitude(altitude_m)
            index = self._index if layer is self._field_map else MapIndex.of(layer)
        self._search = CellSearch(TotalField(layer, time_s, altitude_m), index)
        return self._search

    def levelled(self, snapshot: Snapshot, search: CellSearch) -> Snapshot:
        """The snapshot as if every sensor were at the search's altitude, with the error of that."""
        field = search.field
        snapshot = replace(snapshot, map_error_nt=self._field_map.error_below_nt(field.altitude_m))
        above_m = snapshot.up_m - snapshot.up_m.mean()
        if not math.isnan(snapshot.altitude_m):
            above_m = above_m + (snapshot.altitude_m - field.altitude_m)
        if not above_m.any():
            return snapshot
        core_nt_per_m = field.core.per_metre_up_nt(*(np.array(field.shape) - 1) / 2)
        return replace(
            snapshot,
            field_nt=snapshot.field_nt - core_nt_per_m * above_m,
            height_error_nt=self._slope_nt_per_m * above_m,
        )

    @cached_property
    def _slope_nt_per_m(self) -> float:
        """The anomaly's rms slope. A potential field's is as great upward as along the ground."""
        anomaly_nt = self._field_map.anomaly_nt
        step = max(math.isqrt(anomaly_nt.size // 100_000), 1)
        origin_nt = anomaly_nt[:-1:step, :-1:step]
        rises_nt2 = (anomaly_nt[1::step, :-1:step] - origin_nt) ** 2
        rises_nt2 += (anomaly_nt[:-1:step, 1::step] - origin_nt) ** 2
        rises_nt2 = rises_nt2[np.isfinite(rises_nt2)]
        rise_nt = math.sqrt(rises_nt2.mean()) if rises_nt2.size else 0.0
        return rise_nt / self._field_map.grid.cell_size_m
