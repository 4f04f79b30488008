"""Surveys from tables and bags, with the date of their core field and their station's clock."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from qmag_nav.errors import InputError, warn
from qmag_nav.geo.core_field import core_field_nt
from qmag_nav.geo.dates import format_date
from qmag_nav.mapping.survey.readings import Survey, joined
from qmag_nav.recordings.bags.files import is_bag
from qmag_nav.recordings.surveys.format import SurveyFormat
from qmag_nav.recordings.surveys.placing import read_placed
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.understood import Understood

_SUSPECT_NT = 200.0


def read_survey(paths: Sequence[str | Path], form: SurveyFormat | None = None) -> Survey:
    """One survey from several files or bags, such as one for each flight."""
    return read_described_survey(paths, form or SurveyFormat())[0]


def read_described_survey(
    paths: Sequence[str | Path], form: SurveyFormat
) -> tuple[Survey, list[Understood]]:
    """The survey, and what each of its files gave."""
    of_bags = form
    if not all(map(is_bag, paths)):  # then the headings and the units are those of the tables
        shared = {name: getattr(form.table, name) for name in ("date", "span", "clock_offsets_s")}
        of_bags = replace(form, columns={}, units="nT", table=TableFormat(**shared))
    read = (read_placed(Path(path), of_bags if is_bag(path) else form) for path in paths)
    parts, described = zip(*read, strict=True)
    return joined(parts), list(described)


def date_for_igrf(survey: Survey, files: list[Understood], given: str) -> str:
    """The setting `date`: as given, or what an undated file says, or empty for the rows' own."""
    for one in (one for one in files if "time" in one.sources):
        if not one.clock.is_dated:
            one.clock.require_seconds()
            one.clock.require_date()
            given = given or format_date(one.clock.zero_s + one.first_s)
        elif one.clock.caution:
            one.clock.require_seconds()
    if not given and len(files) == 1:
        _warn_of_gps_seconds(survey, files[0])
    return given


def station_clock(files: list[Understood]) -> tuple[Clock, float]:
    """The one clock that a base station is set to, and the survey's first time on it."""
    first = files[0]
    for one in files:
        if not one.clock.is_dated:
            one.clock.require_seconds()
        if one.clock.is_dated != first.clock.is_dated:
            raise InputError(
                f"Of {first.name} and {one.name}, only one has dates, so no base station fits "
                "both; give each its dates."
            )
    doubtful = next((one for one in files if one.clock.hour_doubt), first)
    return doubtful.clock, min(one.first_s for one in files)


def _warn_of_gps_seconds(survey: Survey, file: Understood) -> None:
    """They pass for a Unix time ten years earlier, and only the field itself can tell."""
    is_known = np.isfinite(survey.field_nt + survey.longitude) & (np.abs(survey.latitude) <= 90)
    if not (is_known.any() and np.isfinite(file.as_gps_s)):
        return
    some = survey.take(np.flatnonzero(is_known)[:: is_known.sum() // 200 + 1])
    altitude_m = 0.0 if some.altitude_m is None else np.nan_to_num(some.altitude_m)
    as_unix_nt, as_gps_nt = (
        abs(np.median(some.field_nt - core_field_nt(some.latitude, some.longitude, altitude_m, t)))
        for t in (file.first_s, file.as_gps_s)
    )
    if as_unix_nt > max(_SUSPECT_NT, 3 * as_gps_nt):
        warn(
            f"The readings of {file.name} lie {as_unix_nt:.0f} nT from IGRF on "
            f"{format_date(file.first_s)}, and {as_gps_nt:.0f} nT on {format_date(file.as_gps_s)}, "
            "their date if the times are GPS seconds; if they are, give --time-format gps."
        )
