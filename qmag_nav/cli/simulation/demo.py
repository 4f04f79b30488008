"""`qmag-nav demo`: Ramsey shots to a position, all simulated, with no ROS."""

import math
import sys
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from qmag_nav.arrays import Array
from qmag_nav.cli.options import ConfigOption
from qmag_nav.cli.options.field_map import with_map_options
from qmag_nav.cli.options.track import watching
from qmag_nav.cli.options.world import (
    DateOption,
    DurationOption,
    OptionalMapOption,
    ScenarioOption,
    WorldSeedOption,
    head_kit,
    open_earthly_map,
    ramsey_settings,
    synthetic_or,
)
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.geo.dates import parse_date
from qmag_nav.geo.frames import displace
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.snapshot.matcher import MatchingSettings, SnapshotMatcher
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.pipeline.formation.leader import Formation
from qmag_nav.pipeline.snapshots import Snapshots
from qmag_nav.report.map_picture import check_picture_path
from qmag_nav.report.track.history import TrackHistory
from qmag_nav.report.track.poster import save_array_poster, save_journey_poster
from qmag_nav.report.track.summary import as_text, duration, follower_words, summary
from qmag_nav.simulation.journey import DEFAULT_DATE, Journey
from qmag_nav.simulation.world import SimulationSettings, World
from qmag_nav.storage import refuse_overwrite
from qmag_nav.text import figure
from qmag_nav.tracks.offline import follow
from qmag_nav.tracks.truth import Score

_TRAVEL_CELLS = 300
_ARRAY_WINDOWS = 8
_BUDGETS_S = {
    "vehicle": 0.2,
    "robot": 0.6,
    "formation": 0.6,
}  # fewer, longer windows keep the demo quick


@with_map_options
def command(
    out: Annotated[Path, typer.Option(help="The picture to write.")] = Path("qmag-demo.png"),
    scenario: ScenarioOption = None,
    map_path: OptionalMapOption = None,
    duration_s: DurationOption = None,
    seed: WorldSeedOption = None,
    date: DateOption = DEFAULT_DATE,
    config: ConfigOption = None,
    *,
    map_settings: MapSettings,
) -> None:
    """Watch a simulated vehicle find itself on a map, from NV sensors' shots."""
    check_picture_path(out)
    refuse_overwrite(out, *map_files(map_path), config)
    settings = load_settings(SimulationSettings, config, scenario=scenario, seed=seed)
    tracking = load_settings(TrackerSettings, config)
    field_map = open_earthly_map(synthetic_or(map_path), map_settings)
    world = World(field_map, settings, parse_date(date))
    ramsey = ramsey_settings(world, config, _BUDGETS_S.get(settings.scenario))
    if duration_s is None:
        travel_m = _TRAVEL_CELLS * field_map.grid.cell_size_m
        moving_s = min(travel_m / world.speed_mps, 1800) if world.speed_mps else 0.0
        duration_s = moving_s or (_ARRAY_WINDOWS + 0.5) * ramsey[1].budget_s
    head = head_kit(world, config)
    journey = Journey(world, duration_s, ramsey=None if head else ramsey, head=head)
    locator: Tracker | Snapshots = Tracker(field_map, tracking)
    if world.is_array:
        matcher = SnapshotMatcher(field_map, load_settings(MatchingSettings, config))
        locator = Snapshots(matcher, tracking, 0.0, 0.0)
    where = map_path.name if map_path else "a synthetic map"
    print(_introduction(journey, where, ramsey[1].budget_s), flush=True)

    score, history = Score(), TrackHistory()
    formation = Formation(journey.formation)
    followers = {name: (Score(), TrackHistory()) for name in journey.followers}
    rivals: list[tuple[float, float]] = []
    with watching(journey, "Simulating") as advance:
        journey.on_progress = advance if sys.stderr.isatty() else journey.on_progress
        for estimate in follow(journey, locator, Corrections(), formation=formation):
            for name, theirs in formation.answers(estimate, tracking.alert_limit_m):
                truth = journey.followers[name].true_place(theirs.time_s)
                followers[name][1].add(theirs, truth, followers[name][0].add(theirs, truth))
            truth, before = journey.true_place(estimate.time_s), score.last
            history.add(estimate, truth, score.add(estimate, truth))
            if before is None or estimate.status is not before.status:
                print(f"{estimate.time_s - world.start_s:7.1f} s  {estimate.status}", flush=True)
                rivals = rivals or [
                    (one.latitude, one.longitude) for one in estimate.candidates[1:]
                ]
    if score.last is None:
        raise InputError("The journey held no reading; lengthen it, or shorten the outage.")

    facts = summary(score)
    facts += [(f"Follower {name}", follower_words(one)) for name, (one, _) in followers.items()]
    if world.is_array:
        save_array_poster(out, history, world, score, where)
    else:
        places, drift_m = _dead_reckoning(world, history["time_s"])
        tracks = {name: one for name, (_, one) in followers.items()}
        save_journey_poster(
            out, history, world, score, where, places, drift_m, np.array(rivals), tracks
        )
    print(f"\n{as_text([*facts, ('Picture', str(out))])}")
    if score.last.status is not Status.LOCKED:
        print("It did not end locked. A longer --duration-s gives it more to go by.")


def _introduction(journey: Journey, where: str, budget_s: float) -> str:
    world, count = journey.world, len(journey.sensors)
    sensors = f"{count} NV sensor{'s' * (count > 1)}"
    if journey.head:
        sensors = f"a four-axis NV head, preset {journey.head.head.preset}"
    if journey.followers:
        sensors = f"{1 + len(journey.followers)} vehicles on a cell's corners, with {sensors} each"
    sensors += f" ({budget_s:g} s of shots a reading)"
    if world.is_array:
        return (
            f"Simulated: the paper's still array, on the corners of one cell of {where}.\n"
            f"It has {sensors}. A fix is the centre of a cell."
        )
    return (
        f"Simulated: a {'banking ' * world.settings.has_head}{world.settings.scenario} at "
        f"{world.speed_mps:g} m/s for "
        f"{duration(journey.duration_s)}, with drifting odometry and no starting position.\n"
        f"It has {sensors} and {where} with {figure(world.map_error_rms_nt, 2)} nT of error."
    )


def _dead_reckoning(world: World, times_s: Array) -> tuple[tuple[Array, Array], Array]:
    """Where the odometry leads from the true first pose, and how far that is from the truth."""
    start, first = world.pose(world.start_s), world.odometry(world.start_s)
    turn = math.remainder(start.yaw_rad - first.yaw_rad, math.tau)
    samples = map(world.odometry, times_s.tolist())
    travel_m = np.array([complex(one.x_m, one.y_m) for one in samples])
    travel_m *= np.exp(1j * turn * (world.settings.scenario == "robot"))
    drift_m = travel_m - world.travel_m(times_s)
    return displace(*world.place(times_s), drift_m.real, drift_m.imag), np.abs(drift_m)
