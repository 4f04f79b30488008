"""The places in a table, as WGS84 latitude and longitude."""

import numpy as np
from pyproj import CRS

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.projection import as_crs, to_wgs84
from qmag_nav.geo.frames import MapFrame, offset_m
from qmag_nav.mapping.survey.readings import looks_total
from qmag_nav.recordings.field_units import likely_unit
from qmag_nav.recordings.tables.recording import Recording

_SAME_DATUM_M = 3.0
_NARROWEST_M = 3.0


class Places:
    """x and y are in `crs`, or east and north of `datum`, which may be `local.FRAME`.

    A geographic `crs` is that of the latitudes and longitudes. `remedy` ends the refusal of an x
    and a y that are in neither. `names` are the columns to read for `convert`.
    """

    def __init__(
        self, recording: Recording, crs: str, datum: MapFrame | None, *, remedy: str
    ) -> None:
        self._recording, self._datum, self._remedy = recording, datum, remedy
        planar, geodetic = recording.has("x_m", "y_m"), recording.has("latitude", "longitude")
        if not (crs or datum or geodetic) and (crs := recording.table.sheet.crs):
            recording.understood.notes.append(f"x and y are in {crs}, as the file says")
        self._crs = as_crs(crs) if crs else None
        is_projected = bool(self._crs and not self._crs.is_geographic)
        is_named = recording.is_named("latitude") and not recording.is_named("x_m")
        self._is_planar = planar and (not geodetic or bool(datum or is_projected) and not is_named)
        if self._is_planar and not (datum or crs):
            raise InputError(f"{self._given}; {remedy}.")
        if datum is local.FRAME and not planar:
            recording.require("x_m", "y_m")
        if not (planar or geodetic):
            raise InputError(
                f"{recording.name} has no column for latitude and longitude, or x_m and y_m; its "
                f"headings are {', '.join(recording.table.headings)[:300]}. Name the right ones "
                f"with {recording.option} latitude=HEADING,longitude=HEADING, or x_m and y_m."
            )
        self._is_planar |= datum is local.FRAME
        self.names = ["x_m", "y_m"] if self._is_planar else ["latitude", "longitude"]
        self.names.append(
            "z_m" if self._is_planar and not recording.has("altitude_m") else "altitude_m"
        )

    def convert(self, columns: dict[str, Array]) -> tuple[Array, Array, Array | None]:
        """Latitude, longitude and altitude."""
        altitude_m = columns.get("altitude_m", columns.get(self.names[2]))
        if not self._is_planar:
            return *self._from_degrees(columns["latitude"], columns["longitude"]), altitude_m
        x, y = columns["x_m"], columns["y_m"]
        if self._crs:
            return *_transformed(self._crs, x * self._per_metre, y * self._per_metre), altitude_m
        assert self._datum is not None
        if "altitude_m" not in columns and self._datum is not local.FRAME:
            altitude_m = self._datum.altitude_m + columns.get("z_m", np.zeros(len(x)))
        return *self._datum.to_geodetic(x, y), altitude_m

    def check_local(self, columns: dict[str, Array], *, is_asked: bool) -> None:
        """Projected coordinates, degrees and anomalies must not pass for a local survey."""
        xy_m, field_nt = np.column_stack([columns["x_m"], columns["y_m"]]), columns["field_nt"]
        if not len(xy_m := xy_m[np.isfinite(xy_m).all(axis=1)]):
            return
        if np.median(np.abs(xy_m).max(axis=1)) > local.FARTHEST_M:
            raise InputError(
                f"{self._given}, too far from their origin for a local map; say where they lie "
                "with --crs (such as EPSG:32633) or --datum LAT,LON."
            )
        if is_asked:
            return
        if np.ptp(xy_m, axis=0).max() < _NARROWEST_M and np.all(np.abs(xy_m) <= (360, 90)):
            raise InputError(
                f"{self._given}, in degrees or in metres; give --crs EPSG:4326, or --local."
            )
        if not (self._recording.is_size or likely_unit(field_nt, 1.0) or looks_total(field_nt)):
            raise InputError(f"{self._given}; {self._remedy}.")

    @property
    def _given(self) -> str:
        found = self._recording.table.found
        return f"{self._recording.name} gives places as {found['x_m']} and {found['y_m']}"

    @property
    def _per_metre(self) -> float:
        """From x and y as they were read to the unit of the CRS, which may be a foot."""
        assert self._crs is not None
        table, metres = self._recording.table, self._crs.axis_info[0].unit_conversion_factor
        unit = table.unit_of("x_m")
        if (
            not unit
            or "x_m" in table.factors
            or table.found["x_m"] == "x_m"
            or self._crs.is_geographic
        ):
            return 1.0
        scale = table.scale_of("x_m")
        return 1 / scale if abs(scale / metres - 1) < 1e-5 else 1 / metres  # any foot is its foot

    def _from_degrees(self, latitude: Array, longitude: Array) -> tuple[Array, Array]:
        recording = self._recording
        if np.sum(np.abs(latitude) > 90) > np.isfinite(latitude).sum() / 2:
            raise InputError(
                f"The column {recording.table.found['latitude']} of {recording.name} does not hold "
                "latitudes in degrees; check that the columns are not swapped, or use x_m and y_m "
                "with --crs."
            )
        if self._crs is None or self._crs.geodetic_crs is None:
            return latitude, longitude
        moved = _transformed(self._crs.geodetic_crs, longitude, latitude)
        if self._crs.is_geographic:
            return moved
        if np.any(
            np.hypot(*offset_m(latitude[::100], longitude[::100], *np.array(moved)[:, ::100]))
            > _SAME_DATUM_M
        ):
            code = ":".join(self._crs.geodetic_crs.to_authority() or ("its", "code"))
            raise InputError(
                f"{recording.name} has latitudes and longitudes, and {self._crs.name} is for x and "
                f"y; give the CRS {code} if they are on its datum, or none if they are WGS84."
            )
        return latitude, longitude


def _transformed(crs: CRS, x: Array, y: Array) -> tuple[Array, Array]:
    known = np.isfinite(x) & np.isfinite(y)
    if known.any() and (
        transformer := to_wgs84(crs, float(np.median(x[known])), float(np.median(y[known])))
    ):
        x, y = transformer.transform(x, y)
    return y, x
