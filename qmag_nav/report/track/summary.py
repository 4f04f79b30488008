"""A track's figures in words, for the terminal and for the report."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.local import place_text
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.stale import StalePlace
from qmag_nav.localization.tracking.diagnosis import Diagnosis
from qmag_nav.tracks.figures import Figures, Lengths
from qmag_nav.tracks.truth import Score

_MOST_ALARMS = _MOST_STALE = 5


def metres(length_m: float) -> str:
    if length_m >= 10_000:
        return f"{length_m / 1000:,.1f} km"
    return f"{length_m:,.{0 if length_m >= 10 else 1 if length_m >= 1 else 2}f} m"


def duration(time_s: float) -> str:
    return f"{time_s / 60:.1f} min" if time_s >= 300 else f"{time_s:.{0 if time_s >= 10 else 1}f} s"


def summary(
    score: Score, *, is_local: bool = False, with_errors: bool = True
) -> list[tuple[str, str]]:
    """Labels and values. The errors leave out the rows under GNSS, unless there are no others."""
    rows = score.rows
    shares = [
        f"{percent(score.statuses[status], rows)} {status}"
        for status in Status
        if score.statuses[status]
    ]
    is_locked = math.isfinite(score.first_lock_s)
    lines = [
        ("Rows", f"{rows:,}: {', '.join(shares)}"),
        ("First lock", f"after {duration(score.first_lock_s)}" if is_locked else "never"),
    ]
    if last := score.last:
        end = str(last.status)
        if last.status is Status.LOCKED:
            spread = metres(math.sqrt(last.covariance_en_m2.trace()))
            end += f" at {place_text(last.latitude, last.longitude, is_local=is_local)} ± {spread}"
            if math.isfinite(score.last_error_m):
                end += f"; {metres(score.last_error_m)} from the truth"
        lines.append(("At the end", end))
    if not with_errors:
        return lines
    if not (outages := score.without_gnss).rows:
        return lines + [("With GNSS", "in every row")] * bool(rows) + error_lines(score)
    if outages.rows < rows:
        lines.append(("Without GNSS", f"{outages.rows:,} rows, which alone count in what follows"))
    return lines + error_lines(outages)


def error_lines(figures: Figures) -> list[tuple[str, str]]:
    lines, rows, compared = [], figures.rows, figures.compared
    if figures.errors.count:
        scored = f" (only {figures.errors.count:,} of {rows:,} have a position and a truth)"
        is_part = figures.errors.count < rows
        lines.append(("Error in all rows", spread_words(figures.errors) + scored * is_part))
        if figures.reckoned.count:
            lines.append(("Dead reckoning", spread_words(figures.reckoned)))
        available = f"locked in {percent(figures.statuses[Status.LOCKED], rows)} of the rows"
        if figures.unplaced:
            available += f"; {percent(figures.unplaced, rows)} have no position"
            available += ", and count with the last one given" * bool(figures.held)
        lines.append(("Available", available))
    if compared:
        error = f"{metres(figures.rms_m)} rms, {metres(figures.worst_m)} at worst"
        inside = f"holds the truth in {percent(figures.inside, compared)} of locked rows"
        lines += [("Error while locked", error), ("95% ellipse", inside)]
    if math.isfinite(median_m := figures.median_protection_m):
        level = f"a median of {metres(median_m)}"
        if compared:
            level += f"; exceeded in {percent(figures.exceeded, compared)} of locked rows"
        lines.append(("Protection level", level))
    if figures.withdrawn:
        lines.append(
            ("Alert limit", f"withdrew a lock in {percent(figures.withdrawn, rows)} of rows")
        )
    return lines


def spread_words(errors: Lengths) -> str:
    drms, cep, most, worst = map(metres, _spread(errors).values())
    return f"DRMS {drms}, CEP {cep}, 95% within {most}, worst {worst}"


def error_figures(figures: Figures) -> dict[str, Any]:
    """For JSON, over all of these rows. Dead reckoning's begin with `ins_`."""
    reckoned = {f"ins_{name}": one for name, one in _spread(figures.reckoned).items()}
    numbers = _spread(figures.errors) | reckoned | {"available": figures.available}
    has_held = not figures.exceeded if figures.compared else None
    rows = {"outage_rows": figures.rows, "scored_rows": figures.errors.count}
    return known(numbers) | {"protection_held": has_held} | rows


def known(numbers: Mapping[str, float]) -> dict[str, float | None]:
    return {name: float(one) if math.isfinite(one) else None for name, one in numbers.items()}


def _spread(errors: Lengths) -> dict[str, float]:
    values_m = errors.rms_m, errors.percentile_m(50), errors.percentile_m(95), errors.worst_m
    return dict(zip(("drms_m", "cep_m", "p95_m", "worst_m"), values_m, strict=True))


def as_figures(score: Score, diagnosis: Diagnosis | None, *, is_local: bool) -> dict[str, Any]:
    """The summary for JSON, with None for what is not known. Only a lock has a place."""
    names, end = ("x_m", "y_m") if is_local else ("latitude", "longitude"), [math.nan] * 4
    if (last := score.last) and last.status is Status.LOCKED:
        place = last.latitude, last.longitude
        spread_m = math.sqrt(last.covariance_en_m2.trace())
        end = [*(local.FRAME.to_map(*place) if is_local else place), spread_m, score.last_error_m]

    errors = {
        "rms_m": score.rms_m,
        "worst_m": score.worst_m if score.compared else math.nan,
        "inside_95_share": score.inside / score.compared if score.compared else math.nan,
    }
    protection = {
        "median_m": score.median_protection_m,
        "exceeded_share": score.exceeded / score.compared if score.compared else math.nan,
    }
    return {
        "rows": score.rows,
        "statuses": {str(status): score.statuses[status] for status in Status},
        **known({"first_lock_s": score.first_lock_s}),
        "end": {"status": str(last.status) if last else None}
        | known(dict(zip((*names, "drms_m", "error_m"), end, strict=True))),
        **error_figures(score.without_gnss),
        "error_while_locked": known(errors),
        "protection": known(protection) | {"withdrawn_rows": score.withdrawn},
        "gnss": {use: score.gnss[use] for use in ("used", "refused")},
        "gnss_alarms_s": [one - score.start_s for one in diagnosis.gnss_alarms_s]
        if diagnosis
        else [],
        "reasons": list(diagnosis.reasons) if diagnosis else [],
        "suspects": list(diagnosis.suspects) if diagnosis else [],
        "inferred": known(diagnosis.values()) if diagnosis else {},
        "faulty_sensors": list(diagnosis.faulty_sensors) if diagnosis else [],
    }


def diagnosed(score: Score, diagnosis: Diagnosis) -> list[tuple[str, str]]:
    """Labels and values: the use of any fixes, why there is no lock, and the errors inferred."""
    rows, lines = score.rows, []
    uses = [
        f"{use} in {percent(score.gnss[use], rows)}"
        for use in ("used", "refused")
        if score.gnss[use]
    ]
    if uses:
        lines.append(("GNSS", f"{' and '.join(uses)} of the rows"))
    if diagnosis.gnss_alarms_s:
        lines.append(("GNSS alarm", alarm_words(score, diagnosis)))
    if diagnosis.faulty_sensors:
        lines.append(("Faulty sensors", f"left out: {', '.join(diagnosis.faulty_sensors)}"))
    lines += [("No lock" * (not n), reason) for n, reason in enumerate(diagnosis.reasons)]
    return lines + diagnosis.inferred()


def stale_lines(places: Sequence[StalePlace], *, is_local: bool) -> list[tuple[str, str]]:
    """The longest few, in the order of the track."""
    longest = sorted(places, key=lambda one: -one.length_m)[:_MOST_STALE]
    texts = [one.words(is_local=is_local) for one in places if one in longest]
    texts += [f"and {len(places) - len(longest)} shorter stretches"] * (len(places) > len(longest))
    return [("Map disagrees" * (not n), text) for n, text in enumerate(texts)]


def stale_figures(place: StalePlace, *, is_local: bool) -> dict[str, Any]:
    """For JSON. The ends are x and y on a local map."""
    ends = {"start": place.start, "end": place.end} if is_local else {}
    return asdict(place) | {k: list(map(float, local.FRAME.to_map(*v))) for k, v in ends.items()}


def follower_words(score: Score) -> str:
    if not score.compared:
        return "never locked"
    error = f"{metres(score.rms_m)} rms while locked"
    level = f"a median protection level of {metres(score.median_protection_m)}"
    return f"{error}; {level}, exceeded in {percent(score.exceeded, score.compared)}"


def alarm_words(score: Score, diagnosis: Diagnosis) -> str:
    alarms_s = diagnosis.gnss_alarms_s
    times = ", ".join(duration(max(one - score.start_s, 0)) for one in alarms_s[:_MOST_ALARMS])
    more = f" and {len(alarms_s) - _MOST_ALARMS} more times" * (len(alarms_s) > _MOST_ALARMS)
    return f"the fixes contradict the field and the odometry after {times}{more}"


def skipped(counts: Mapping[str, int]) -> str:
    """Such as "empty readings: 3; spikes: 1". Empty if nothing was skipped."""
    return "; ".join(f"{reason}: {count:,}" for reason, count in counts.items() if count > 0)


def as_text(lines: list[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in lines)
    return "\n".join(f"{label:<{width}}  {value}" for label, value in lines)


def percent(part: int, whole: int) -> str:
    """Never 0% or 100% unless it is so."""
    return f"{min(max(part / whole, 0.01), 0.99) if 0 < part < whole else part / whole:.0%}"
