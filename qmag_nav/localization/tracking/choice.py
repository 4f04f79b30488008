"""Which model the readings call for, by their sensors and their kind, and the map read for it."""

import itertools
import math
from collections.abc import Sequence

from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.dates import check_time, parse_date
from qmag_nav.localization.inputs import FieldReading, VehicleTerms
from qmag_nav.localization.models import StateBlock
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking.acquisition.search import MapSearch
from qmag_nav.localization.tracking.blocks.fix_error import FixError
from qmag_nav.localization.tracking.blocks.learning import LearntTerms
from qmag_nav.localization.tracking.extension import CheckedBlock
from qmag_nav.localization.tracking.measurements.compass import compass_terms
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.odometry import OdometryPose
from qmag_nav.localization.tracking.readings import has_vector, is_valid
from qmag_nav.localization.tracking.screening import is_plausible
from qmag_nav.localization.tracking.sensors.roster import Roster
from qmag_nav.localization.tracking.terrain import Terrain, component_terrains

_TERRAIN_LIFE_S = 90 * 86_400  # the core field's change is linear for longer than this
_PATIENCE_CELLS = 8  # of travel with the size alone, before the vector is given up


class ModelChoice:
    def __init__(
        self,
        field_map: FieldMap,
        settings: TrackerSettings,
        terms: VehicleTerms | None,
        blocks: Sequence[StateBlock],
    ) -> None:
        self._map, self._settings = field_map, settings
        self._blocks = [CheckedBlock(block) for block in blocks]
        self.learnt = LearntTerms(terms) if terms else None
        self._may_use_vector = settings.use_vector and field_map.vector_nt is not None and not terms
        self._searches: dict[tuple[bool, bool], MapSearch] = {}
        self._terrains: dict[bool, list[Terrain]] = {}
        self._sizes: dict[Terrain, Terrain] = {}  # for scalar sensors, by the vector's upward part
        self.roster = Roster(has_one_lane=bool(terms))
        self.reset()

    def reset(self) -> None:
        self._uses_vector = self.has_fixes = False
        self._last_vector_m = 0.0
        self.roster.clear()

    def changes(self, readings: list[FieldReading], pose: OdometryPose) -> bool:
        """Whether these readings call for another model. A vector needs the odometry's yaw."""
        roster, path_m = self.roster, pose.waypoint.path_m
        before, used_vector = roster.is_vector, self._uses_vector
        valid = sorted(filter(is_valid, readings), key=lambda one: math.hypot(*one.offset_m))
        if self._may_use_vector and pose.has_yaw and any(map(has_vector, valid)):
            self._uses_vector, self._last_vector_m = True, path_m
        elif used_vector and any(is_plausible(reading.field_nt) for reading in readings):
            patience_m = _PATIENCE_CELLS * self._map.grid.cell_size_m
            self._uses_vector = path_m - self._last_vector_m < patience_m
        if self._uses_vector != used_vector:
            roster.clear()
        for one in valid:
            is_vector = self._uses_vector and has_vector(one)
            roster.hear(one.sensor_id, one.offset_m, one.time_s, has_vector=is_vector)
        self._uses_vector = any(roster.is_vector)  # a full roster may have no room for a compass
        return self._uses_vector != used_vector or roster.is_vector[1:] != before[1:]

    def search(self, stamp_s: float) -> MapSearch:
        """Read the map for the date, which only the first input may tell."""
        date_s = parse_date(self._settings.date) if self._settings.date else stamp_s
        if self._map.grid.has_core:
            check_time(date_s)
        terrains = self._terrains.get(self._uses_vector)
        if not terrains or abs(date_s - terrains[0].time_s) > _TERRAIN_LIFE_S:
            terrains = self._terrains[self._uses_vector] = self._read(date_s)
        others = [
            terrains if one else [self._size(terrains[0])] for one in self.roster.is_vector[1:]
        ]
        found = self._searches.get(kind := (self._uses_vector, self.has_fixes))
        like = found.model if found and found.model.terrain is terrains[0] else None
        if not (found and like) or [len(one) for one in like.lanes[1:]] != [*map(len, others)]:
            terms = compass_terms() if self._uses_vector else self.learnt
            blocks = [*self._blocks, *[FixError()] * self.has_fixes]
            first, *level = terrains
            model = Model(first, self._settings, terms, tuple(level), blocks, others, like)
            found = self._searches[kind] = MapSearch(model)
        return found

    def map_parts(self) -> list[object]:
        terrains = itertools.chain(*self._terrains.values(), self._sizes.values())
        return [*terrains, *(search.pixels for search in self._searches.values())]

    def _size(self, first: Terrain) -> Terrain:
        if self._uses_vector and first not in self._sizes:
            follows = not self._settings.date
            self._sizes = {
                first: Terrain(self._map, first.time_s, follows_clock=follows, like=first)
            }
        return self._sizes.get(first, first)

    def _read(self, date_s: float) -> list[Terrain]:
        if self._uses_vector:
            return component_terrains(self._map, date_s)
        return [Terrain(self._map, date_s, follows_clock=not self._settings.date)]
