"""Which model the readings call for, the field's size or its vector, and the map read for it."""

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
from qmag_nav.localization.tracking.readings import has_vector
from qmag_nav.localization.tracking.screening import is_plausible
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
        self.reset()

    def reset(self) -> None:
        self._uses_vector = self.has_fixes = False
        self._last_vector_m = 0.0

    def changes(self, readings: list[FieldReading], pose: OdometryPose) -> bool:
        """Whether these readings call for the other model. A vector needs the odometry's yaw."""
        if not self._may_use_vector:
            return False
        before, path_m = self._uses_vector, pose.waypoint.path_m
        if pose.has_yaw and any(map(has_vector, readings)):
            self._uses_vector, self._last_vector_m = True, path_m
        elif any(is_plausible(reading.field_nt) for reading in readings):
            patience_m = _PATIENCE_CELLS * self._map.grid.cell_size_m
            self._uses_vector &= path_m - self._last_vector_m < patience_m
        return self._uses_vector != before

    def search(self, stamp_s: float) -> MapSearch:
        """Read the map for the date, which only the first input may tell."""
        date_s = parse_date(self._settings.date) if self._settings.date else stamp_s
        if self._map.grid.has_core:
            check_time(date_s)
        terrains = self._terrains.get(self._uses_vector)
        if not terrains or abs(date_s - terrains[0].time_s) > _TERRAIN_LIFE_S:
            terrains = self._terrains[self._uses_vector] = self._read(date_s)
        found = self._searches.get(kind := (self._uses_vector, self.has_fixes))
        if not found or found.model.terrain is not terrains[0]:
            terms = compass_terms() if self._uses_vector else self.learnt
            blocks = [*self._blocks, *[FixError()] * self.has_fixes]
            model = Model(terrains[0], self._settings, terms, tuple(terrains[1:]), blocks)
            found = self._searches[kind] = MapSearch(model)
        return found

    def _read(self, date_s: float) -> list[Terrain]:
        if self._uses_vector:
            return component_terrains(self._map, date_s)
        return [Terrain(self._map, date_s, follows_clock=not self._settings.date)]
