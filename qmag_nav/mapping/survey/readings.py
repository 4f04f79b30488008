"""A survey as it was recorded, and its reduction to anomalies."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.compensation.spikes import find_spikes
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.geo.core_field import core_field_nt
from qmag_nav.geo.dates import parse_date
from qmag_nav.mapping.survey.settings import GriddingSettings

_LEAST_READINGS = 10
_TOTAL_FIELD_NT = (15_000.0, 150_000.0)
_DROPOUT_NT = 1000.0  # a total field under this is a sensor that has lost its lock
_WILDEST_NT = 1e6
_GAP_MARKS = (9999, 99_999, 999_999)  # of either sign, with any decimals
_SPIKE_FLOOR_NT = 5.0
_SPIKE_STEPS = 20.0


@dataclass(frozen=True)
class Survey:
    """Readings in the order they were taken: WGS84 degrees, nT, metres and Unix seconds.

    `field_nt` is total field or anomaly, and `line` a number for each line. NaN marks what is
    missing. The variation that `station` recorded is still in the readings. `floor` labels
    each reading's floor. A survey that `is_local` has the places of `local.FRAME`.

    `vector_nt` (n, 3) is the field along the vehicle's forward, left and up. `attitude_rad` (n, 3)
    is its roll, pitch and yaw, the last anticlockwise from true east or a local map's x. Roll and
    pitch are NaN where they were not logged. The two together make a vector map;
    `vector_doubt` says why a file's components could not fill them.
    """

    latitude: Array
    longitude: Array
    field_nt: Array
    altitude_m: Array | None = None
    time_s: Array | None = None
    line: Array | None = None
    name: str = "the survey"
    station: BaseStation | None = None
    is_local: bool = False
    floor: Array | None = None
    vector_nt: Array | None = None
    attitude_rad: Array | None = None
    vector_doubt: str = ""

    def take(self, chosen: Array) -> "Survey":
        columns: dict[str, Any] = {
            name: value[chosen]
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        return replace(self, **columns)


def joined(parts: Sequence[Survey]) -> Survey:
    if len(parts) == 1:
        return parts[0]
    name = f"{parts[0].name} and {len(parts) - 1} more"
    if len({part.is_local for part in parts}) > 1:
        unplaced = next(part.name for part in parts if part.is_local)
        raise InputError(
            f"{unplaced} has only x and y, and the other files are placed on the Earth; say where "
            "it lies with --crs or --datum."
        )

    def column(attribute: str) -> Array | None:
        lacking = [part.name for part in parts if getattr(part, attribute) is None]
        if lacking and len(lacking) < len(parts) and attribute != "line":
            raise InputError(f"{lacking[0]} has no {attribute}, as the other files have; add it.")
        return None if lacking else np.concatenate([getattr(part, attribute) for part in parts])

    line = column("line")
    if line is not None:  # each file numbers its own lines
        line += len(line) * np.repeat(np.arange(len(parts)), [len(p.field_nt) for p in parts])
    latitude, longitude, field_nt = (
        np.concatenate([getattr(part, attribute) for part in parts])
        for attribute in ("latitude", "longitude", "field_nt")
    )
    records = [part.station.record() for part in parts if part.station]
    station = BaseStation.from_record(*np.concatenate(records, axis=1)) if records else None
    altitude_m, time_s = column("altitude_m"), column("time_s")

    def triples(attribute: str) -> Array | None:
        """A file without them leaves a gap in the vector, and still gives its size."""
        each = [getattr(part, attribute) for part in parts]
        if all(own is None for own in each):
            return None
        blanks = (np.full((len(part.field_nt), 3), np.nan) for part in parts)
        return np.vstack([b if own is None else own for own, b in zip(each, blanks, strict=True)])

    return Survey(
        *(latitude, longitude, field_nt, altitude_m, time_s, line, name, station),
        is_local=parts[0].is_local,
        floor=column("floor"),
        vector_nt=triples("vector_nt"),
        attitude_rad=triples("attitude_rad"),
        vector_doubt=next((part.vector_doubt for part in parts if part.vector_doubt), ""),
    )


def reduce_to_anomaly(
    survey: Survey, settings: GriddingSettings
) -> tuple[Survey, Counter[str], bool]:
    """The usable readings as anomalies, the others counted by cause, and whether IGRF came off."""
    dropped: Counter[str] = Counter()

    def without(unusable: Array, cause: str) -> Survey:
        if count := int(unusable.sum()):
            dropped[cause] += count
        if len(unusable) - count < _LEAST_READINGS:
            causes = "".join(f", {number} {why}" for why, number in dropped.items())
            raise InputError(
                f"{survey.name} has {len(unusable) - count} usable readings{causes}; "
                f"a map needs at least {_LEAST_READINGS}."
            )
        return survey.take(~unusable)

    survey = without(_is_blank(survey.field_nt), "without a field")
    placed = (np.abs(survey.latitude) <= 90) & (np.abs(survey.longitude) <= 360)
    if not survey.is_local:  # receivers without a fix report 0, 0
        placed &= (survey.latitude != 0) | (survey.longitude != 0)
    survey = without(~placed, "without a place")
    survey = replace(survey, altitude_m=_filled(survey.altitude_m))
    survey = without(_repeated(survey), "repeated")
    is_total = _is_total_field(survey, settings)
    least_nt = _DROPOUT_NT if is_total else -_WILDEST_NT
    survey = without((survey.field_nt < least_nt) | (survey.field_nt > _WILDEST_NT), "dropouts")
    survey = without(find_spikes(survey.field_nt, 3, _SPIKE_FLOOR_NT, _SPIKE_STEPS), "spikes")

    times_s = _filled(survey.time_s)
    field_nt = survey.field_nt
    if survey.is_local:
        field_nt = field_nt - local.LEVEL_NT
    elif is_total:
        field_nt = field_nt - _core_nt(survey, times_s, settings)
    if station := survey.station:
        if times_s is None:
            raise InputError(
                f"A base station needs the time of each reading, and {survey.name} has none; "
                "name the column with --column time=NAME."
            )
        station.check_covers(times_s, survey.name)
        field_nt = field_nt - station.bridged_variation_nt(times_s)
    return replace(survey, field_nt=field_nt), dropped, is_total and not survey.is_local


def looks_total(field_nt: Array) -> bool:
    """Whether these readings are of the size of the Earth's field, in nT."""
    known = field_nt[np.isfinite(field_nt) & (field_nt != 0)]
    return bool(len(known) and _TOTAL_FIELD_NT[0] <= np.median(known) <= _TOTAL_FIELD_NT[1])


def _is_blank(column: Array) -> Array:
    return ~(np.abs(column) < 1e30) | np.isin(np.floor(np.abs(column)), _GAP_MARKS)


def _filled(column: Array | None) -> Array | None:
    """The column with its blanks interpolated, or None if it is all blank."""
    if column is None or not (known := ~_is_blank(column)).any():
        return None
    return np.interp(np.arange(len(column)), np.flatnonzero(known), column[known])


def _repeated(survey: Survey) -> Array:
    columns = [survey.latitude, survey.longitude, survey.field_nt, survey.altitude_m]
    rows = np.array([column for column in columns if column is not None])
    order = np.lexsort(rows)
    repeated = np.zeros(len(order), dtype=bool)
    repeated[order[1:]] = ~np.diff(rows[:, order]).any(axis=0)
    return repeated


def _is_total_field(survey: Survey, settings: GriddingSettings) -> bool:
    usual_nt = float(np.median(survey.field_nt))
    is_total = looks_total(survey.field_nt)
    must_be = settings.field == "total" or survey.is_local
    if not is_total and (must_be or usual_nt > _TOTAL_FIELD_NT[1]):
        raise InputError(
            f"The readings of {survey.name} are about {usual_nt:.6g} nT, and the Earth's field is "
            "22,000 to 67,000; give their unit with --field-units (or --units), or --field anomaly."
        )
    return is_total and (must_be or settings.field != "anomaly")


def _core_nt(survey: Survey, times_s: Array | None, settings: GriddingSettings) -> Array:
    if not settings.date and times_s is None:
        raise InputError(
            f"{survey.name} holds total field but no times, and IGRF needs the date; "
            "give it with --date, such as --date 2024-05-10."
        )
    altitude_m: Array | float | None = survey.altitude_m
    if altitude_m is None:
        altitude_m = 0.0 if math.isnan(settings.altitude_m) else settings.altitude_m
    when_s = parse_date(settings.date) if settings.date or times_s is None else times_s
    return core_field_nt(survey.latitude, survey.longitude, altitude_m, when_s)
