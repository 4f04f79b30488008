"""Base-station files, IAGA-2002 or any table, joined into one record."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.map_settings import NANOTESLA_PER_UNIT
from qmag_nav.recordings.field_units import likely_unit
from qmag_nav.recordings.stations.iaga import GAP_MARK_NT, StationRecord, is_iaga, read_iaga
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.reader import joined
from qmag_nav.recordings.tables.recording import STATION_FIELD, Recording, open_recording
from qmag_nav.recordings.tables.understood import Understood

_SUFFIXES = {".csv", ".tsv", ".txt", ".sec", ".min", ".hor", ".stn", ".dat", ".xyz"}
_SUFFIXES |= {".gz", ".xz", ".zip"}
_STEADY_SHARE = 0.1  # of a total field; the greatest storms stay within it
_WILDEST_NT = 10_000.0  # from the median; the greatest storms reach half of this
_OTHER_SITE_NT = 1000.0


def read_base_station(
    paths: str | Path | Iterable[str | Path], *, level_nt: float | None = None
) -> BaseStation:
    """Join files and folders of them, in any order.

    The first station named leads, and `level_nt` is its quiet field. Any other fills its gaps.
    """
    return read_described_station(paths, TableFormat(option=""), level_nt=level_nt)[0]


def read_described_station(
    paths: str | Path | Iterable[str | Path],
    form: TableFormat,
    *,
    level_nt: float | None = None,
    log_clock: Clock | None = None,
) -> tuple[BaseStation, list[Understood]]:
    """As `read_base_station`, with its times on the log's clock and what each file gave."""
    files = station_files([paths] if isinstance(paths, str | Path) else paths)
    if level_nt is not None and not math.isfinite(level_nt):
        raise InputError(f"The base station's level must be a number in nT, not {level_nt}.")
    sources: dict[str, list[StationRecord]] = {}
    described = []
    for path in files:
        records, understood = _read_iaga(path) if is_iaga(path) else _read_table(path, form)
        described.append(understood)
        shift_s = log_clock.shift_from_s(understood.clock) if log_clock else 0.0
        for record in records:
            if len((record := _usable(record._replace(time_s=record.time_s + shift_s))).time_s):
                sources.setdefault(record.source or _site(record, sources), []).append(record)
    if not sources:
        raise InputError(
            f"{', '.join(map(str, files))[:300]} holds no total field, only gaps or components "
            "without their baselines; give a record of F."
        )
    tables = (np.hstack([(one.time_s, one.field_nt) for one in own]) for own in sources.values())
    station = reduce(_filled, (BaseStation.from_record(*table) for table in tables))
    if level_nt is not None:
        if abs(level_nt - station.level_nt) > _WILDEST_NT:
            raise InputError(
                f"The level {level_nt:g} nT is far from the base station's readings, which are "
                f"about {station.level_nt:.0f} nT; give its total field on a quiet day."
            )
        station.level_nt = level_nt
    return station, described


def station_files(paths: Iterable[str | Path]) -> list[Path]:
    files = []
    for path in map(Path, paths):
        if not path.is_dir():
            files.append(path)
        elif inside := sorted(p for p in path.glob("[!.]*") if p.suffix.lower() in _SUFFIXES):
            files += inside
        else:
            raise InputError(f"The folder {path} holds no IAGA-2002 or CSV files; check the path.")
    if not files:
        raise InputError("A base station needs at least one file.")
    return files


def _read_iaga(path: Path) -> tuple[list[StationRecord], Understood]:
    records = read_iaga(path)
    used = " and ".join(record.source for record in records)
    understood = Understood(
        str(path), "IAGA-2002", Clock(words="dates"), {"field_nt": f"{used} (nT)"}
    )
    if records and len(records[0].time_s):
        understood.see(records[0].time_s.min(), records[0].time_s.max())
    return records, understood


def _read_table(path: Path, form: TableFormat) -> tuple[list[StationRecord], Understood]:
    form = replace(form, is_slow=True)
    with open_recording(path, form, ["time", "field_nt"], field=STATION_FIELD) as recording:
        table = joined(recording.chunks("time", "field_nt"))
        field_nt = table["field_nt"] * _unstated_scale(recording, table["field_nt"], form)
    return [StationRecord("", table["time"], field_nt)], recording.understood


def _unstated_scale(recording: Recording, field: Array, form: TableFormat) -> float:
    """A total field in µT could pass for a variation of a few tens of nT."""
    is_vector = recording.field_source == "mag_x"
    unit = likely_unit(field, math.inf if is_vector else _STEADY_SHARE)
    if unit in ("", "nT") or form.field_units:
        return 1.0
    if not recording.field_unit and (is_vector or unit in ("T", "pT", form.lead.field_units)):
        recording.understood.sources["field_nt"] = (
            f"{recording.field_heading} ({unit}, by its size)"
        )
        return NANOTESLA_PER_UNIT[unit]
    if unit == "T":  # a ROS topic, exported under our heading
        return NANOTESLA_PER_UNIT[unit]
    if "variation" in recording.field_heading.casefold():
        return 1.0
    raise InputError(
        f"The field in {recording.name} stays near {np.nanmedian(field):.5g}, which looks like "
        f"{unit.replace('u', 'µ')}; give --base-units {unit}, or --base-units nT if it is a "
        "variation in nT."
    )


def _usable(record: StationRecord) -> StationRecord:
    """Without blanks, gap marks and dropouts."""
    source, time_s, field_nt = record
    kept = np.isfinite(time_s) & (np.abs(field_nt) < GAP_MARK_NT)
    total = kept & (field_nt > _WILDEST_NT)
    if total.sum() > 0.1 * kept.sum():  # a total field, beside which zeros are dropouts
        kept &= np.abs(field_nt - np.median(field_nt[total])) < _WILDEST_NT
    return StationRecord(source, time_s[kept], field_nt[kept])


def _site(record: StationRecord, sources: dict[str, list[StationRecord]]) -> str:
    """A CSV does not name its station, so files of a like level are taken to share one."""
    level_nt = np.median(record.field_nt)
    for name, (first, *_) in sources.items():
        if not first.source and abs(np.median(first.field_nt) - level_nt) < _OTHER_SITE_NT:
            return name
    return f"CSV {len(sources)}"


def _filled(leader: BaseStation, other: BaseStation) -> BaseStation:
    """The leader, with the other's variation where it has none."""
    times, fields = other.record()
    own_s, own_nt = leader.record()
    shared = leader.covers(times)
    if shared.all():
        return leader
    extra_s = times[~shared]
    if (both := other.covers(own_s)).any():  # follow their difference, so the joins have no step
        difference_nt = own_nt[both] - np.interp(own_s[both], times, fields)
        offset_nt = np.interp(extra_s, own_s[both], difference_nt)
    else:
        offset_nt = np.full(len(extra_s), leader.level_nt - other.level_nt)
    return BaseStation.from_record(
        np.r_[own_s, extra_s], np.r_[own_nt, fields[~shared] + offset_nt], level_nt=leader.level_nt
    )
