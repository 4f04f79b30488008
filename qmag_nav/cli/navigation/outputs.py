"""The files that `localize` and `rehearse` write."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.report.track.history import TrackHistory
from qmag_nav.storage import check_outputs, refuse_overwrite, text_output
from qmag_nav.tracks.files import CsvTrack, GeoJsonTrack, TumTrack
from qmag_nav.tracks.truth import Score, TruePlace

Write = Callable[[Estimate, TruePlace | None, float, bool], None]


class Outputs:
    def __init__(
        self,
        table: Path | None,
        report: Path | None,
        geojson: Path | None,
        tum: Path | None,
        truth_tum: Path | None,
        *,
        has_truth: bool,
        learnt: Path | None = None,
        has_residual: bool = False,
    ) -> None:
        self.paths = [path for path in (table, report, geojson, tum, truth_tum) if path]
        self._learnt, self._has_residual = learnt, has_residual
        if not (self.paths or has_truth or learnt):
            raise InputError("Say where the track should go, with --out TRACK.csv.")
        if truth_tum and not has_truth:
            raise InputError("--truth-tum needs a reference track; add --truth.")
        suffix = table.suffix.lower() if table else ""
        if suffix in (".geojson", ".json") and not geojson:
            table, geojson = None, table
        elif suffix == ".tum" and not tum:
            table, tum = None, table
        self._table, self._report, self._geojson = table, report, geojson
        self._tum, self._truth_tum = tum, truth_tum
        self._history = TrackHistory()

    def check(self, inputs: list[Path], calibrations: Sequence[Path] = ()) -> None:
        """Refuse, before the work, a name that would lose something or cannot be written.

        Of the inputs, only a calibration may be replaced, and only by the one learnt from it.
        """
        check_outputs([*self.paths, *filter(None, [self._learnt])], *inputs)
        for path in self.paths:
            refuse_overwrite(path, *calibrations)

    @contextmanager
    def open(
        self, frame: MapFrame, *, has_gnss: bool = False, score: Score | None = None
    ) -> Iterator[Write]:
        """Yields a function of an estimate, its truth, its error, and whether to write dates.

        The report shows more if each estimate has just been added to `score`.
        """
        is_local = frame is local.FRAME
        if self._geojson and is_local:
            raise InputError(
                "GeoJSON holds latitudes, and a local map has none; use --out or --tum."
            )
        with ExitStack() as stack:
            table_file, geojson_file, tum_file, truth_file = (
                stack.enter_context(text_output(path)) if path else None
                for path in (self._table, self._geojson, self._tum, self._truth_tum)
            )
            table = table_file and CsvTrack(
                table_file, is_local=is_local, has_gnss=has_gnss, has_residual=self._has_residual
            )
            geojson = GeoJsonTrack(geojson_file) if geojson_file else None
            tum = TumTrack(tum_file, frame) if tum_file else None
            truth_tum = TumTrack(truth_file, frame) if truth_file else None

            def write(
                one: Estimate, truth: TruePlace | None, error_m: float, as_date: bool
            ) -> None:
                if table:
                    table.add(one, as_date=as_date)
                if geojson:
                    geojson.add(one)
                if tum and one.status is Status.LOCKED:
                    tum.add(one.time_s, one.latitude, one.longitude, one.altitude_m, one.yaw_rad)
                if truth_tum and truth:
                    # A reference with no height must not add a vertical error.
                    altitude_m = (
                        one.altitude_m if math.isnan(truth.altitude_m) else truth.altitude_m
                    )
                    truth_tum.add(one.time_s, truth.latitude, truth.longitude, altitude_m, math.nan)
                if self._report:
                    self._history.add(one, truth, error_m, score)

            yield write
            if geojson:
                geojson.close()

    def write_report(
        self, field_map: FieldMap, title: str, facts: list[tuple[str, str]], **more: Any
    ) -> None:
        if self._report:
            from qmag_nav.report.track.page import write_report  # Matplotlib is slow to import

            write_report(self._report, self._history, field_map, title=title, facts=facts, **more)
