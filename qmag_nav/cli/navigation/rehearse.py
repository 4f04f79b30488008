"""`qmag-nav rehearse`: would this journey have survived losing GNSS?"""

import bisect
import math
import warnings
from typing import Annotated

import typer

from qmag_nav.cli.navigation._journey import Journey
from qmag_nav.cli.navigation._journey_options import JourneyOptions, with_journey_options
from qmag_nav.cli.options import in_panel, parse_numbers
from qmag_nav.errors import InputError, warn
from qmag_nav.localization.inputs import GnssFix
from qmag_nav.pipeline.events import Readings
from qmag_nav.pipeline.messages import UNSTATED_GNSS_SIGMA_M
from qmag_nav.pipeline.stages import Pipeline, ReadingMerger
from qmag_nav.recordings.tables.layouts.autopilots.detection import is_autopilot_log
from qmag_nav.report.track import outages as words
from qmag_nav.report.track.summary import duration, metres, summary
from qmag_nav.storage import all_or_none
from qmag_nav.tracks.rehearsal import Rehearsal, Window, without_repeats
from qmag_nav.tracks.truth import TruePlace, Truth

MISSED = 3
_MOST_OUTAGES = 200
_REPEAT_S = 0.99  # as for the fixes of any table
_STANDING_S = 8.0  # a place that lasts longer is no repeat, and the truth bridges no longer gap
_MOST_OFF_MAP = 0.1
_PANEL = "The rehearsal"


@with_journey_options
def command(
    options: JourneyOptions,
    *,
    outage: Annotated[
        list[str] | None,
        in_panel(
            _PANEL,
            "START_S[,LENGTH_S]",
            "Withhold the fixes from this long after the log's start; with no length, to its end. "
            "Repeat it for more.",
        ),
    ] = None,
    every: Annotated[
        float | None,
        in_panel(_PANEL, "S", "Try the outage again this much later each time, along the log."),
    ] = None,
    require_m: Annotated[
        float | None,
        in_panel(_PANEL, "M", f"Exit with {MISSED} unless every row of the outages is this close."),
    ] = None,
) -> None:
    """Withhold a log's satellite fixes for a while, and score the track against them."""
    for flag, value in (("--every", every), ("--require-m", require_m)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} must be above 0, not {value:g}.")
    spans = _parse_outages(outage, every)
    if options.smooth and every:
        raise InputError("A sweep runs forward, as if live; leave out --smooth.")
    journey = Journey(options, has_truth=True)
    if journey.is_local or journey.node.settings.method == "snapshot":
        raise InputError("No GNSS is used on a local map, or by the method snapshot; see localize.")
    fixes, truth, first_s = _fixes_and_truth(journey)
    windows = _windows(spans, every, first_s, truth[-1].time_s)
    log, sweep = journey.log, None
    log.uses_gnss = options.gnss is not False
    if every:
        merger = ReadingMerger(journey.node.settings.reorder_s)
        sweep = Pipeline(journey.locator, merger, journey.corrections, journey.formation).fork()
    is_given = log.uses_gnss and not log.gnss_source
    rehearsal = Rehearsal(windows, truth, fixes if is_given else (), sweep)
    with all_or_none():
        facts = journey.follow(Truth(truth), rehearsal)
        if not rehearsal.figures.rows:
            raise InputError(f"{log.name} has no reading in the outage; choose another --outage.")
        cautions = _cautions(journey, rehearsal)
        verdict = words.Verdict(rehearsal, require_m, cautions, first_s)
        facts = [*verdict.lines(), *summary(journey.score, with_errors=False), *facts]
        source = log.gnss_source or journey.reference and journey.reference.source
        facts.append(("Fixes", f"{len(fixes):,} from {source}"))
        show = journey.show(
            facts, verdict.as_json(), "Rehearsal", rehearsal.outages if every else ()
        )
    show()
    if verdict.has_passed is False:
        raise typer.Exit(MISSED)


def _parse_outages(texts: list[str] | None, every_s: float | None) -> list[tuple[float, float]]:
    """Starts and ends, in order. Those that touch are one."""
    if not (texts or every_s):
        raise InputError("Say when GNSS is lost, with --outage START_S[,LENGTH_S] or --every S.")
    if every_s and len(texts or ()) > 1:
        raise InputError("--every sweeps one outage along the log; give one --outage.")
    spans: list[tuple[float, float]] = []
    for text in texts or [str(every_s)]:
        form = "START_S,LENGTH_S" if "," in text else "START_S"
        start_s, length_s, *_ = *parse_numbers(text, "--outage", form), math.inf
        if start_s < 0 or length_s <= 0:
            raise InputError(f"--outage needs a start from 0 and a length above 0, not {text!r}.")
        spans.append((start_s, start_s + length_s))
    joined = [min(spans)]
    for start_s, end_s in sorted(spans):
        if start_s > joined[-1][1]:
            joined.append((start_s, end_s))
        joined[-1] = joined[-1][0], max(end_s, joined[-1][1])
    return joined


def _windows(
    spans: list[tuple[float, float]], every_s: float | None, first_s: float, last_s: float
) -> list[Window]:
    """A sweep goes on while its outage fits into the log."""
    lasts_s, (start_s, end_s) = last_s - first_s, spans[-1]
    if start_s >= lasts_s:
        raise InputError(
            f"The fixes end after {lasts_s:.0f} s, so an outage from {start_s:g} s has no truth."
        )
    if lasts_s + 1 < end_s < math.inf:
        warn(f"The fixes end after {duration(lasts_s)}, before the outage does.")
    if every_s:
        room_s = lasts_s - end_s if end_s < math.inf else lasts_s - start_s - every_s / 2
        if room_s / every_s >= _MOST_OUTAGES:
            raise InputError(
                f"A sweep has at most {_MOST_OUTAGES} outages; give --every "
                f"{math.ceil(room_s / (_MOST_OUTAGES - 1))} or more."
            )
        shifts_s = [k * every_s for k in range(1 + int(max(room_s, 0) / every_s))]
        spans = [(start_s + shift_s, end_s + shift_s) for shift_s in shifts_s]
    return [Window(first_s + start_s, first_s + end_s) for start_s, end_s in spans]


def _fixes_and_truth(journey: Journey) -> tuple[list[GnssFix], list[TruePlace], float]:
    """Each stands in for the other. Also the time of the first chosen row."""
    places = list(journey.reference or ())
    if not (journey.log.gnss_source or journey.reference):
        places = _own_places(journey)
    reference, is_own = journey.reference, journey.truths.is_the_log
    if reference and reference.is_of_fixes and is_own and not journey.log.gnss_source:
        journey.topics.gnss = reference.source  # whose messages state their accuracy
        journey.log = journey.open_log()
    fixes, first_s, last_s = _read_ahead(journey)
    if not journey.log.gnss_source:
        chosen = (one for one in places if first_s - _STANDING_S <= one.time_s <= last_s)
        fixes = [
            GnssFix(*one[:3], UNSTATED_GNSS_SIGMA_M) for one in without_repeats(chosen, _REPEAT_S)
        ]
    if not reference:
        delay_s = journey.tracking.gnss_delay_s
        places = [TruePlace(one.time_s - delay_s, one.latitude, one.longitude) for one in fixes]
    beyond = bisect.bisect_left(places, (last_s,)) + 1
    if not (fixes and (places := without_repeats(places[:beyond], _STANDING_S))):
        source = journey.truths.path if reference else journey.log.gnss_source
        raise InputError(f"A rehearsal needs fixes all along the log, and {source} has none there.")
    return fixes, places, first_s


def _read_ahead(journey: Journey) -> tuple[list[GnssFix], float, float]:
    """The log's fixes, the time of its first reading, and that of its last sample."""
    fixes, first_s, last_s = [], math.inf, -math.inf
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the run itself gives them
        (log := journey.open_log()).is_compass = journey.corrections.has_compass
        for event in log.events():
            if isinstance(event, GnssFix):
                fixes.append(event)
            elif isinstance(event, Readings):
                first_s = min(first_s, event.time_s)
            last_s = max(last_s, getattr(event, "time_s", last_s))
    return sorted(fixes, key=lambda one: one.time_s), first_s, last_s


def _own_places(journey: Journey) -> list[TruePlace]:
    """Those that `localize` would take only as the truth, such as MagNav.jl's."""
    journey.truths.take_the_log()
    journey.reference = journey.open_reference()
    try:
        return list(journey.reference or ())
    except InputError as error:
        raise InputError(
            f"{journey.log.name} has no fixes to withhold; name them with --gnss-topic TOPIC or "
            "--column gnss_latitude=HEADING,gnss_longitude=HEADING, or give a --truth."
        ) from error


def _cautions(journey: Journey, rehearsal: Rehearsal) -> list[str]:
    """What would flatter the result, or make it say nothing of the map."""
    cautions = []
    if (share := rehearsal.off_map_share(journey.field_map)) > _MOST_OFF_MAP:
        cautions.append(f"{share:.0%} of the outage is off the map, where it is dead reckoning.")
    if math.isfinite(within_m := rehearsal.tied_odometry_m()):
        cautions.append(
            f"The odometry keeps within {metres(within_m)} of the fixes and does not drift, so it "
            "evidently holds the GNSS, which flatters the result; give pure dead reckoning."
        )
    elif is_autopilot_log(journey.log.name) and "odom_x_m" in journey.log.understood.sources:
        cautions.append(
            "The odometry is the autopilot's position, which holds the GNSS and flatters the "
            "result; with an airspeed sensor, give --odometry air."
        )
    if journey.options.smooth:
        cautions.append("--smooth uses what came later, fixes too, which no vehicle can.")
    for caution in cautions:
        warn(caution)
    return cautions
