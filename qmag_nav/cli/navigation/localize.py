"""`qmag-nav localize`: a log and a map in, a track out."""

from qmag_nav.cli.navigation._journey import Journey
from qmag_nav.cli.navigation._journey_options import JourneyOptions, with_journey_options
from qmag_nav.errors import InputError, warn
from qmag_nav.recordings.stream.source import Stream
from qmag_nav.report.track.summary import summary
from qmag_nav.storage import all_or_none
from qmag_nav.tracks.truth import Truth


@with_journey_options
def command(options: JourneyOptions) -> None:
    """Find the track of a logged journey, from its magnetometer and its odometry."""
    journey, wanted = Journey(options), options.gnss
    log, reference, truth = journey.log, journey.reference, Truth(journey.reference or ())
    is_named = options.gnss_topic or "gnss_latitude" in options.table_format.columns
    if wanted is None and log.gnss_source and is_named:
        wanted = True
    is_truth = journey.truths.is_from_gnss(reference, log)
    why_no_gnss = _why_no_gnss(log, wanted, is_truth, journey.is_local)
    log.uses_gnss = not why_no_gnss
    with all_or_none():
        facts = journey.follow(truth)
        if reference and not journey.score.rows_with_truth:
            path = journey.truths.path
            warn(f"{path} shares no time with {log.name}, so there is no error to give.")
        if why_no_gnss and log.gnss_source:
            log.understood.notes.append(
                f"the fixes in {log.gnss_source} are not used: {why_no_gnss}"
            )
        show = journey.show(summary(journey.score, is_local=journey.is_local) + facts, {}, "Track")
    show()


def _why_no_gnss(log: Stream, wanted: bool | None, is_truth: bool, is_local: bool) -> str:
    if wanted and not log.gnss_source:
        raise InputError(
            f"{log.name} has no fixes to follow; name them with --gnss-topic TOPIC, or with "
            "--column gnss_latitude=HEADING,gnss_longitude=HEADING."
        )
    if is_local:
        return "a local map has no place on the Earth"
    if wanted is None:
        return "they are the truth (--gnss follows them all the same)" * is_truth
    return "--no-gnss" * (not wanted)
