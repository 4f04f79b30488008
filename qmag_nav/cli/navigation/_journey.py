"""A log, a map and a localizer as the options describe them, and the summary of their run."""

import dataclasses
import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from qmag_nav.cli.navigation import _flags as flags
from qmag_nav.cli.navigation._journey_options import JourneyOptions
from qmag_nav.cli.navigation._unstated_errors import warn_if_taken_as_exact
from qmag_nav.cli.navigation.outputs import Outputs
from qmag_nav.cli.options._truth import TruthFlags
from qmag_nav.cli.options.base_station import StationFlags
from qmag_nav.cli.options.log import NodeParameters, Topics, open_chosen_log
from qmag_nav.cli.options.table import described, igrf_words, parse_sensor_offsets
from qmag_nav.cli.options.track import watching
from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import format_date
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.localization.snapshot.settings import MatchingSettings
from qmag_nav.localization.stale import StaleWatch
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.pipeline.formation.leader import Formation
from qmag_nav.pipeline.messages import start_guess
from qmag_nav.pipeline.snapshots import Snapshots
from qmag_nav.recordings.files import recording_files
from qmag_nav.recordings.reference import Reference
from qmag_nav.recordings.stream.source import Stream
from qmag_nav.report.track import summary as words
from qmag_nav.tracks.offline import follow
from qmag_nav.tracks.rehearsal import Outage, Rehearsal
from qmag_nav.tracks.truth import Score, Truth

Facts = list[tuple[str, str]]

_STATE_ERRORS = (
    "In a --config file, give matching.map_error_nt and matching.offset_sigma_nt (30 for the daily "
    "variation), or a map_error_nt of 0 for simulated readings."
)


class Journey:
    """Making one checks and opens everything. Then `follow` it, and `show` the result."""

    def __init__(self, options: JourneyOptions, *, has_truth: bool = False) -> None:
        self.options = o = options
        self.truths = TruthFlags(o.truth, o.log_path, o.truth_topic, o.truth_column, o.truth_crs)
        if o.start_trusted and not (o.start or o.config):
            raise InputError("--start-trusted needs the place; give it with --start.")
        self._stations = StationFlags(o.base_station, o.base_column, o.base_units)
        files = o.out, o.report, o.geojson, o.tum, o.truth_tum
        has_truth |= self.truths.path is not None
        self.outputs = Outputs(
            *files, has_truth=has_truth, learnt=o.learn_calibration, has_residual=o.residual
        )
        self.node = node = NodeParameters(
            o.config,
            method=o.method,
            start=flags.parse_start(o.start),
            start_trusted=o.start_trusted or None,
            start_sigma_m=o.start_sigma_m,
            start_yaw_rad=flags.checked_yaw_rad(o.start_yaw_deg),
            base_level_nt=o.base_level_nt,
        )
        inputs = [*recording_files(o.log_path, self.truths.path), *map_files(o.map_path)]
        inputs += [*self._stations.files, *filter(None, [o.config])]
        self.outputs.check(inputs, [*(o.calibration or ()), *node.files])
        node.offsets_m = parse_sensor_offsets(o.sensor_offset) or node.offsets_m
        self._calibrations = flags.CalibrationFlags(
            o.calibration, o.learn_calibration, o.extra, node
        )

        field_map = open_map(o.map_path, o.map_settings)
        self.field_map = field_map = field_map.without_core() if o.anomaly else field_map
        self.is_local = field_map.grid.is_local
        self._frame = flags.frame_of(o.datum, field_map, node.datum)
        names = "odometry", "date", "odom_altitude_m", "alert_limit_m", "odometry_grade"
        given = {name: getattr(o, name) for name in names}
        region = flags.parse_region(o.region, field_map)
        tracking = load_settings(TrackerSettings, o.config, region=region, **given)
        guess = flags.start_guess(o.start, node.settings, field_map)
        self._form = dataclasses.replace(o.table_format, date=tracking.date, is_anomaly=o.anomaly)
        self.topics = Topics(
            o.mag_topic or [], o.odom_topic, o.vector_topic, o.gnss_topic, o.imu_topic
        )
        self.tracking = tracking
        self.log = self.open_log()
        self._clock, self._first_s = self.log.opening()
        self._clock.require_seconds()
        if not (self._clock.is_dated or tracking.date or self.is_local or o.anomaly):
            self._clock.require_date()
            date = format_date(self._clock.zero_s + self._first_s)
            self.tracking = dataclasses.replace(self.tracking, date=date)
        self.corrections = self._calibrations.corrections(self._station())
        if o.anomaly and (self.corrections.compensates or self.corrections.has_compass):
            raise InputError("A calibration works on the total field; leave out --anomaly.")
        self.locator = self._locator(guess)
        self.formation = Formation(self.log.formation, node.base_frame, node.own_frames)
        self.reference = self.open_reference()
        self.score, self._stale = Score(), StaleWatch(field_map)

    def open_log(self) -> Stream:
        sigma_m = self.node.settings.start_sigma(self.field_map.grid.cell_size_m)
        read_guess = partial(start_guess, frame=self._frame, default_sigma_m=sigma_m)
        path = self.options.log_path
        log = open_chosen_log(path, self.topics, self._form, self.node, read_guess=read_guess)
        self.tracking = log.agreed_with(self.tracking)
        return log

    def open_reference(self) -> Reference | None:
        is_stated = bool(self.options.datum or self.node.datum)
        return self.truths.open(
            self._form, self._clock, self._first_s, self._frame, is_stated=is_stated
        )

    def follow(self, truth: Truth, rehearsal: Rehearsal | None = None) -> Facts:
        """Write the track. Gives what there is to say of it, beside its score."""
        log, score = self.log, self.score
        how: dict[str, Any] = {
            "reorder_s": self.node.settings.reorder_s,
            "formation": self.formation,
        }
        how |= {"edit": rehearsal.edited} if rehearsal else {}
        has_gnss = bool(rehearsal or log.gnss_source and log.uses_gnss)
        with (
            self.outputs.open(self._frame, has_gnss=has_gnss, score=score) as write,
            watching(log, "Localizing") as log.on_progress,
        ):
            for one in follow(
                log, self.locator, self.corrections, smooth=self.options.smooth, **how
            ):
                place = truth.at(one.time_s)
                is_out = rehearsal.is_out(one.time_s) if rehearsal else None
                write(one, place, score.add(one, place, is_out), log.has_dates)
                self._stale.add(one)
                if rehearsal:
                    rehearsal.add(score.row, place)
        facts = self._diagnosed(self.locator) if isinstance(self.locator, Tracker) else []
        facts = words.stale_lines(self._stale.places, is_local=self.is_local) + facts
        if left_out := words.skipped(log.counts):
            facts.append(("Skipped", left_out))
        return facts

    def show(
        self, facts: Facts, figures: dict[str, Any], title: str, sweep: Sequence[Outage] = ()
    ) -> Callable[[], None]:
        """Write the report. Gives a function that prints the summary, once the files are whole."""
        o, log, reference = self.options, self.log, self.reference
        if reference and self.truths.is_the_log:
            used = {one.partition(" (")[0] for one in reference.understood.sources.values()}
            log.understood.unused = [one for one in log.understood.unused if one not in used]
        facts += described([log.understood]) + described(self._stations.understood, "Base station")
        facts += reference.understood.lines("Truth") if reference else []
        igrf = igrf_words(self.tracking.date, [log.understood], is_local=self.is_local)
        facts.append(
            ("IGRF", igrf := "not used: the readings are anomalies" if o.anomaly else igrf)
        )
        about = [
            ("Map", o.map_path.name),
            ("Pass", "smoothed" if o.smooth else "forward, as if live"),
        ]
        title = f"{title} of {o.log_path.resolve().name}"
        pictures = {"alert_limit_m": self.tracking.alert_limit_m, "sweep": sweep}
        stale = self._stale.places
        self.outputs.write_report(self.field_map, title, facts + about, stale=stale, **pictures)
        wrote = [str(path) for path in self.outputs.paths]
        if not o.as_json:
            return partial(
                print, words.as_text(facts + [("Wrote", ", ".join(wrote))] * bool(wrote))
            )
        read = [log.understood, *self._stations.understood]
        read += [reference.understood] if reference else []
        diagnosis = self.locator.diagnosis() if isinstance(self.locator, Tracker) else None
        figures = words.as_figures(self.score, diagnosis, is_local=self.is_local) | figures
        figures["stale"] = [words.stale_figures(one, is_local=self.is_local) for one in stale]
        figures |= {"skipped": dict(+log.counts), "read": [one.as_json() for one in read]}
        return partial(print, json.dumps(figures | {"igrf": igrf, "wrote": wrote}, indent=2))

    def _station(self) -> BaseStation:
        level_nt = self.node.settings.base_level_nt
        if not self._stations.paths:
            return BaseStation(level_nt=level_nt)
        given_nt = None if math.isnan(level_nt) else level_nt
        return self._stations.read(self._form, self._clock, self._first_s, given_nt)

    def _locator(self, guess: StartGuess | None) -> Tracker | Snapshots:
        settings, config, smooth = self.node.settings, self.options.config, self.options.smooth
        if settings.method == "snapshot":
            if smooth:
                raise InputError("Snapshots are matched one by one; leave out --smooth.")
            from qmag_nav.localization.snapshot.matcher import SnapshotMatcher  # needs SciPy

            matcher = SnapshotMatcher(self.field_map, load_settings(MatchingSettings, config))
            warn_if_taken_as_exact(self.field_map, config, _STATE_ERRORS)
            return Snapshots(matcher, self.tracking, settings.start_yaw_rad, settings.reorder_s)
        if guess is None and math.isfinite(settings.start_yaw_rad):
            warn("A first heading is used only together with --start.")
        if guess:
            flags.warn_if_off_the_map(guess, self.field_map)
        terms = self.corrections.terms
        return Tracker(self.field_map, self.tracking, start=guess, keep_history=smooth, terms=terms)

    def _diagnosed(self, tracker: Tracker) -> Facts:
        diagnosis, score = tracker.diagnosis(), self.score
        if diagnosis.gnss_alarms_s:
            warn(f"GNSS alarm: {words.alarm_words(score, diagnosis)}, and are not followed there.")
        if not (has_locked := score.statuses[Status.LOCKED] > 0):
            warn(" ".join(["The track never locked.", *diagnosis.reasons]))
        saved = self._calibrations.save(self.corrections, tracker, has_locked=has_locked)
        return words.diagnosed(score, diagnosis) + saved
