"""Drives in unrelated frames, against their true paths."""

import numpy as np
import pytest
from buildings import (
    drive_through,
    laps,
    part_of,
    real_walk,
    rigid_error_m,
    round_of,
    steel,
    warehouse,
)

from qmag_nav.mapping.slam.loops import close_drives, close_loops

FIELD = steel([-10 - 20j, 50 + 20j], 1)
WING = [10j, 20 + 10j, 45 + 10j, 45 - 15j, 20 - 15j, 20, 20 + 10j]
FAR_WING = [22 + 10j, 45 + 10j, 45 - 15j, 50 - 15j]


def driven(routes, field=FIELD, seed=0):
    irons_nt = np.random.default_rng(seed).normal(0, 10_000, (len(routes), 3))
    robots = ({"field": field, "rate_hz": 5, "drift": 1, "iron_nt": one} for one in irons_nt)
    runs = [
        drive_through(route, seed + k, **robot)
        for k, (route, robot) in enumerate(zip(routes, robots, strict=True))
    ]
    return [drive for drive, _ in runs], [truth for _, truth in runs]


def error_m(paths, truths):
    places_m = np.concatenate([path.place_m for path in paths.values()])
    return rigid_error_m(places_m, np.concatenate([truths[k] for k in paths]))


def test_drives_are_joined_in_the_frame_of_the_first_even_by_way_of_a_later_one():
    drives, truths = driven([laps(1), FAR_WING[::-1], WING])
    paths = close_drives(drives)
    assert list(paths) == [0, 1, 2] and error_m(paths, truths) < 0.8
    assert paths[0].place_m[0] == pytest.approx(drives[0].place_m[0])
    assert paths[0].yaw_rad[0] == pytest.approx(drives[0].yaw_rad[0])


def test_a_drive_that_shares_no_ground_is_left_out_and_harms_nothing():
    drives, _ = driven([laps(2), FAR_WING, [0, 0.5]])
    [(number, path)] = close_drives(drives).items()
    assert number == 0 and rigid_error_m(path.place_m, close_loops(drives[0]).place_m) < 0.1
    assert list(close_drives(drives, main=1)) == [1]


@pytest.mark.parametrize("seed", range(3))
def test_the_same_route_in_another_building_is_left_out(seed):
    drives = [drive_through(laps(2), 2 * seed + k, rate_hz=5)[0] for k in (0, 1)]
    assert list(close_drives(drives)) == [0]


@pytest.mark.parametrize("stock_nt", [1, 1000])
@pytest.mark.parametrize("orders", [((0, 1), (2, 3)), ((0, 2, 1), (3, 5, 4)), ((1,), (3, 4))])
def test_like_aisles_join_nothing(orders, stock_nt):
    drives, _ = driven(list(map(round_of, orders)), warehouse(2, stock_nt=stock_nt))
    assert list(close_drives(drives)) == [0]


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("trial", ["loop-square", "loop-library", "loop-cross"])
def test_a_real_walk_in_parts_is_nearly_as_good_as_whole(real_data, trial, count):
    drive, truth = real_walk(real_data / "trials" / trial / "run04.csv")
    parts = np.array_split(np.arange(len(truth)), count)
    paths = close_drives([part_of(drive, rows, k) for k, rows in enumerate(parts)])
    assert len(paths) == count
    whole_m = rigid_error_m(close_loops(drive).place_m, truth)
    assert error_m(paths, [truth[rows] for rows in parts]) < 1.5 * whole_m
