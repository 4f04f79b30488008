"""Base-station files, IAGA-2002 or CSV, joined into one record."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.base_station import BaseStation
from qmag_nav.logs.stations.iaga import StationRecord, is_iaga, read_iaga
from qmag_nav.tables.cells import TimeParser
from qmag_nav.tables.columns import FIELD, TIME
from qmag_nav.tables.reader import read_table
from qmag_nav.text import open_text

_FIELD = replace(FIELD, aliases=(*FIELD.aliases, "base", "base_station", "diurnal", "variation"))
_SINCE = re.compile(
    r"(?:time[ _(]+)?(?P<unit>second|minute|hour|day)s?[ _]since[ _]"
    r"(?P<day>\d{4}-\d\d-\d\d)(?:[T_ ](?P<hour>\d\d)(?P<rest>(?::\d\d){0,2}))?[ _]?(?:Z|UTC)?",
    re.IGNORECASE,
)
_UNIT_S = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_SUFFIXES = {".csv", ".tsv", ".txt", ".sec", ".min", ".hor", ".gz", ".xz"}
_GAP_MARK_NT = 88888.0
_WILDEST_NT = 10_000.0  # from the median; the greatest storms reach half of this
_OTHER_SITE_NT = 1000.0


def read_base_station(
    paths: str | Path | Iterable[str | Path], *, level_nt: float | None = None
) -> BaseStation:
    """Join files and folders of them, in any order.

    The first station named leads, and `level_nt` is its quiet field. Any other fills its gaps.
    """
    files = _files([paths] if isinstance(paths, str | Path) else paths)
    if level_nt is not None and not math.isfinite(level_nt):
        raise InputError(f"The base station's level must be a number in nT, not {level_nt}.")
    sources: dict[str, list[StationRecord]] = {}
    for path in files:
        for record in read_iaga(path) if is_iaga(path) else [_read_csv(path)]:
            if len((record := _usable(record)).time_s):
                sources.setdefault(record.source or _site(record, sources), []).append(record)
    if not sources:
        raise InputError(
            f"{', '.join(map(str, files))[:300]} holds no total field, only gaps or components "
            "without their baselines; give a record of F."
        )
    station = None
    for records in sources.values():
        _, times, fields = zip(*records, strict=True)
        part = BaseStation.from_record(np.concatenate(times), np.concatenate(fields))
        station = part if station is None else _filled(station, part)
    assert station is not None
    if level_nt is not None:
        if abs(level_nt - station.level_nt) > _WILDEST_NT:
            raise InputError(
                f"The level {level_nt:g} nT is far from the base station's readings, which are "
                f"about {station.level_nt:.0f} nT; give its total field on a quiet day."
            )
        station.level_nt = level_nt
    return station


def _files(paths: Iterable[str | Path]) -> list[Path]:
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


def _read_csv(path: Path) -> StationRecord:
    with open_text(path) as file:
        since = _SINCE.search(file.read(20_000))
    try:
        table = read_table(path, [TIME, _FIELD], {"time": since[0]} if since else None, option="\0")
    except InputError as error:  # no option renames a base station's columns
        cause, cut, _ = str(error).partition(" Name the right one with \0")
        raise InputError(cause + " Name them time and field_nt." * bool(cut)) from None
    time_s, field_nt = table["time"], table["field_nt"]
    if since:
        start = f"{since['day']}T{since['hour'] or '00'}{since['rest'] or ':00'}"
        try:
            time_s = TimeParser()(start) + _UNIT_S[since["unit"].lower()] * time_s
        except ValueError:
            raise InputError(f"{path}: the heading {since[0]!r} names no real date.") from None
    return StationRecord("", time_s, _in_nanotesla(field_nt, path))


def _in_nanotesla(field: Array, path: Path) -> Array:
    if not np.isfinite(field).any():
        return field
    low, middle, high = np.nanquantile(field, [0.25, 0.5, 0.75])
    if 2e-5 < middle < 7e-5:
        return field * 1e9  # tesla, as a ROS topic is exported
    if 20 < middle < 70 and high - low < 0.002 * middle and np.any(field.round(2) - field > 0):
        raise InputError(
            f"The field in {path} stays near {middle:.5g}, which looks like µT; save it in nT."
        )
    return field


def _usable(record: StationRecord) -> StationRecord:
    """Without blanks, gap marks and dropouts."""
    source, time_s, field_nt = record
    kept = np.isfinite(time_s) & (np.abs(field_nt) < _GAP_MARK_NT)
    if (kept & (field_nt > _WILDEST_NT)).any():  # a total field, beside which zeros are dropouts
        total = kept & (field_nt > _WILDEST_NT)
        if total.sum() > 0.1 * kept.sum():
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
