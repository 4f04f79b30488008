"""A journey as a CSV log for `qmag-nav localize`, with its truth beside it."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from qmag_nav.fieldmap import local
from qmag_nav.pipeline.events import ExtraSample, Readings, VectorSample
from qmag_nav.recordings.tables.cells import format_time
from qmag_nav.simulation.journey import Journey, Stream
from qmag_nav.storage import all_or_none, text_output


def truth_path(log_path: Path) -> Path:
    return log_path.with_suffix(".truth.csv")


def write_journey_csv(
    path: Path, journey: Journey, on_progress: Callable[[], None] = lambda: None
) -> None:
    """Several sensors get a row each. A robot logs its odometry's pose, not its velocity."""
    on_board: dict[str, float] = {}
    headings: list[str] = []
    is_local = journey.world.field_map.grid.is_local
    with all_or_none(), text_output(path) as log, text_output(truth_path(path)) as truth:
        truth.write(f"time,{'x_m,y_m' if is_local else 'latitude,longitude'},altitude_m\n")
        for _, item in journey.merged(journey.on_board(), _readings(journey)):
            if isinstance(item, ExtraSample):
                on_board[item.name] = item.value
            elif isinstance(item, VectorSample):
                on_board |= {f"flux_{a}_nt": v for a, v in zip("xyz", item.vector_nt, strict=True)}
            elif isinstance(item, Readings):
                on_progress()
                place, time = journey.true_place(item.time_s), format_time(item.time_s)
                where = f"{place.latitude:.8f},{place.longitude:.8f}"
                if is_local:
                    where = "{:.4f},{:.4f}".format(*local.FRAME.to_map(*place[1:3]))
                shared = {
                    "altitude_m": place.altitude_m,
                    **_odometry(journey, item.time_s),
                    **on_board,
                }
                for reading in item.readings:
                    cells = {"time": time, "field_nt": _number(reading.field_nt)}
                    cells |= {name: _number(value) for name, value in shared.items()}
                    if journey.head:
                        cells["sigma_nt"] = _number(math.sqrt(reading.variance_nt2 or math.nan))
                    if len(item.readings) > 1:
                        cells |= {
                            "sensor": reading.sensor_id,
                            "sigma_nt": _number(journey.noise_nt),
                        }
                        for way, along_m in zip(
                            ("forward", "left", "up"), reading.offset_m, strict=True
                        ):
                            cells[f"offset_{way}_m"] = _number(along_m)
                    if journey.followers:
                        cells["offset_sigma_m"] = _number(reading.offset_sigma_m)
                        cells["yaw_rad"] = _number(journey.world.odometry(item.time_s).yaw_rad)
                    if not headings:
                        log.write(",".join(headings := list(cells)) + "\n")
                    log.write(",".join(cells.values()) + "\n")
                    truth.write(f"{time},{where},{cells['altitude_m']}\n")


def _readings(journey: Journey) -> Stream:
    """With those of the followers, at their measured offsets from the leader."""
    theirs = [(one.world, one.readings(through_outage=True)) for one in journey.followers.values()]
    for time_s, item in journey.readings(through_outage=True):
        for world, stream in theirs:
            [reading], link = next(stream)[1].readings, world.relative_pose(item.time_s)
            offset_m, sigma_m = (
                (link.shift_m, link.sigma_m) if link else ((math.nan,) * 3, math.nan)
            )
            name = f"{world.name}/{reading.sensor_id}"
            item.readings.append(
                replace(reading, sensor_id=name, offset_m=offset_m, offset_sigma_m=sigma_m)
            )
        yield time_s, item


def _odometry(journey: Journey, time_s: float) -> dict[str, float]:
    now = journey.world.odometry(time_s)
    if journey.world.settings.scenario == "robot":
        return {"odom_x_m": now.x_m, "odom_y_m": now.y_m, "yaw_rad": now.yaw_rad}
    before = journey.world.odometry(time_s - 1 / journey.rate_hz)
    return {
        "vel_east_mps": (now.x_m - before.x_m) * journey.rate_hz,
        "vel_north_mps": (now.y_m - before.y_m) * journey.rate_hz,
    }


def _number(value: float) -> str:
    return f"{round(value, 4) + 0.0:.12g}" if math.isfinite(value) else ""
