"""Synthetic buildings, and robots that drive through them. Places are x + iy in metres."""

import dataclasses

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.local import LEVEL_NT
from qmag_nav.geo.frames import offset_m
from qmag_nav.mapping.slam.drive import Drive

EARTH_NT = np.array([0.0, 18_000.0, -45_000.0])


def steel(route, seed, *, depth_m=1.2, anomaly_nt=5000.0, period_m=None):
    """The field of random dipoles under the floor and over the ceiling, as a function of place.

    With `period_m`, the building repeats itself exactly along y.
    """
    rng = np.random.default_rng(seed)
    route, reach_m = np.asarray(route, complex), 7 * depth_m
    low = np.array([route.real.min(), route.imag.min()]) - reach_m - 2
    high = np.array([route.real.max(), route.imag.max()]) + reach_m + 2
    size = np.array([high[0] - low[0], period_m or high[1] - low[1]])
    count = int(size.prod() / depth_m**2 / 3)
    heights = depth_m * rng.uniform(1, 2.2, count) * rng.choice([-1, 1], count)
    sources = np.column_stack([low + size * rng.random((count, 2)), heights])
    moments = rng.normal(size=(count, 3)) * rng.lognormal(0, 0.5, (count, 1))
    moments *= anomaly_nt * np.abs(heights[:, None]) ** 3 / 1.7
    if period_m:
        copies = np.arange(np.ceil((high[1] - low[1]) / period_m))
        sources = np.concatenate([sources + [0, copy * period_m, 0] for copy in copies])
        moments = np.tile(moments, (len(copies), 1))
    tree = cKDTree(sources[:, :2])

    def near_field(places):
        points = np.column_stack([places.real, places.imag, np.zeros(len(places))])
        distance_m, near = tree.query(points[:, :2], min(60, len(sources)))
        arm = points[:, None] - sources[near]
        length = np.linalg.norm(arm, axis=2, keepdims=True)
        along = (arm * moments[near]).sum(axis=2, keepdims=True)
        fade = np.clip(3 - 3 * distance_m / distance_m[:, -1:], 0, 1)[..., None]
        return EARTH_NT + (fade * (3 * along * arm / length**5 - moments[near] / length**3)).sum(1)

    return lambda places: np.concatenate(
        [near_field(places[first : first + 5000]) for first in range(0, len(places), 5000)]
    )


def with_more(field, more):
    """A building with the steel of another in it too."""
    return lambda places: field(places) + more(places) - EARTH_NT


def rack(start, end, seed, *, anomaly_nt=5000.0):
    """A row of dipoles beside the way, as a building of its own."""
    rng = np.random.default_rng(seed)
    count = round(1.5 * abs(end - start)) + 1
    spots = np.linspace(start, end, count) + 0.4 * rng.normal(size=count) * 1j
    sources = np.column_stack([spots.real, spots.imag, rng.uniform(0.9, 1.6, count)])
    moments = anomaly_nt * rng.normal(size=(count, 3))

    def near_field(places):
        arm = np.column_stack([places.real, places.imag, 0 * places.real])[:, None] - sources
        length = np.linalg.norm(arm, axis=2, keepdims=True)
        along = (arm * moments).sum(axis=2, keepdims=True)
        return EARTH_NT + (3 * along * arm / length**5 - moments / length**3).sum(axis=1)

    return near_field


def warehouse(seed, *, stock_nt=1000.0, stock_seed=None):
    """Six aisles of 30 m, 4 m apart, which differ only by their stock."""
    corners = [0, 30 + 20j]
    stock = steel(corners, 5000 + (seed if stock_seed is None else stock_seed), anomaly_nt=stock_nt)
    return with_more(steel(corners, seed, period_m=4, anomaly_nt=4000), stock)


def round_of(order, start_m=0.0):
    """Through these aisles of `warehouse`, from so far along the first."""
    route = aisles(order, 30, 4)
    return [route[0] + start_m, *route[1:]]


def exact_map(field, route, *, reach_m=None):
    """The field itself, to 3 m beyond the route's corners, or only within `reach_m` of its legs."""
    route = np.asarray(route, complex)
    west, north = route.real.min() - 3, route.imag.max() + 3
    x_m, y_m = (
        np.arange(west, route.real.max() + 3, 0.25),
        np.arange(north, route.imag.min() - 3, -0.25),
    )
    nodes = x_m + 1j * y_m[:, None]
    vector_nt = field(nodes.ravel()).T.reshape(3, *nodes.shape)
    if reach_m:
        line = np.interp(np.arange(0, len(route) - 1, 0.005), np.arange(len(route)), route)
        apart_m = cKDTree(np.c_[line.real, line.imag]).query(np.dstack([nodes.real, nodes.imag]))[0]
        vector_nt[:, apart_m > reach_m] = np.nan
    grid = Grid("local", (0.25, 0, west - 0.125, 0, -0.25, north + 0.125), nodes.shape)
    return FieldMap(np.linalg.norm(vector_nt, axis=0) - LEVEL_NT, grid, vector_nt=vector_nt)


def travel(corners, seed, *, speed_mps=0.8, rate_hz=10.0, wander_m=0.1, on_the_spot=False):
    """Times, places and headings. `on_the_spot` stops and turns at each corner."""
    rng = np.random.default_rng(seed)
    corners = np.asarray(corners, complex)
    legs = np.diff(corners)
    ends_m = np.r_[0, np.cumsum(np.abs(legs))]
    along_m = np.arange(0, ends_m[-1], 0.02)
    place = np.interp(along_m, ends_m, corners)
    wander = ndimage.gaussian_filter1d(rng.normal(size=(2, len(place))), 120)
    place += wander_m * (wander[0] + 1j * wander[1]) / wander.std()
    if not on_the_spot:
        place = ndimage.gaussian_filter1d(place, 20, mode="nearest")
    steps = np.diff(place, append=2 * place[-1] - place[-2])
    yaw = np.unwrap(np.angle(steps))
    pace = np.exp(0.2 * np.sin(along_m / 7 + rng.uniform(0, 6)))
    turns = np.abs(np.diff(yaw, append=yaw[-1]))
    took_s = np.abs(steps) / (speed_mps * pace) + turns / 1.0
    clock_s = np.r_[0, np.cumsum(took_s)[:-1]]
    time_s = np.arange(0, clock_s[-1], 1 / rate_hz)
    moving_s = time_s
    if on_the_spot:  # and stands for 10 s of every 60
        time_s = np.arange(0, 1.2 * clock_s[-1], 1 / rate_hz)
        moving_s = time_s // 60 * 50 + np.minimum(time_s % 60, 50)
    return time_s, np.interp(moving_s, clock_s, place), np.interp(moving_s, clock_s, yaw)


def wheels(time_s, place, yaw, seed, *, drift=1.0, turn_error=0.0):
    """Odometry from any heading, with 1σ errors of 2% in scale and `drift` times 2° a minute and
    1° a root metre."""
    rng = np.random.default_rng(seed)
    steps = np.diff(place, prepend=place[0])
    error = rng.uniform(-np.pi, np.pi) + turn_error * (yaw - yaw[0])
    error += np.radians(2 * drift) * rng.normal() * (time_s - time_s[0]) / 60
    error += np.radians(drift) * np.cumsum(rng.normal(size=len(steps)) * np.sqrt(np.abs(steps)))
    scale = 1 + 0.02 * min(drift, 1) * rng.normal()
    return np.cumsum(scale * steps * np.exp(1j * error)), yaw + error


def drive_through(
    corners,
    seed,
    *,
    field=None,
    vector=True,
    iron_nt=(0, 0, 0),
    noise_nt=300.0,
    drift=2.0,
    turn_error=0.0,
    lever_m=0.0,
    **motion,
):
    """A drive, and its true places. The log does not state `lever_m`, the sensor's lead."""
    time_s, place, yaw = travel(corners, seed + 1000, **motion)
    world = (field or steel(corners, seed))(place + lever_m * np.exp(1j * yaw))
    level = (world[:, 0] + 1j * world[:, 1]) * np.exp(-1j * yaw)
    body = np.column_stack([level.real, level.imag, world[:, 2]]) + iron_nt
    body += np.random.default_rng(seed + 2000).normal(0, noise_nt, body.shape)
    odometry, heading = wheels(time_s, place, yaw, seed + 3000, drift=drift, turn_error=turn_error)
    size = np.linalg.norm(body, axis=1)
    return Drive(time_s, odometry, heading, size, body if vector else None), place


def laps(count, width_m=20.0, height_m=10.0):
    ring = [0, width_m, complex(width_m, height_m), 1j * height_m]
    return [*ring * count, 0, 0.75 * width_m]


def lanes(count, length_m=25.0, apart_m=3.0):
    """To and fro, and never over the same ground."""
    ends = [(0, length_m), (length_m, 0)]
    return [complex(x, lane * apart_m) for lane in range(count) for x in ends[lane % 2]]


def aisles(order=(0, 2, 1, 3, 4), length_m=25.0, apart_m=3.0):
    """Each once, out of order, so that the path goes round the racks."""
    ends = [(0, length_m), (length_m, 0)]
    return [complex(x, aisle * apart_m) for k, aisle in enumerate(order) for x in ends[k % 2]]


def errands(length_m, seed, *, blocks=(4, 3), block_m=12.0):
    """A random walk through a grid of corridors, which it takes in both directions."""
    rng = np.random.default_rng(seed)
    route = [0j, 1 + 0j]
    while len(route) * block_m < length_m:
        ahead = [route[-1] + step for step in (1, 1j, -1, -1j)]
        inside = [z for z in ahead if 0 <= z.real <= blocks[0] and 0 <= z.imag <= blocks[1]]
        route.append(rng.choice([z for z in inside if z != route[-2]]))
    return np.array(route) * block_m


def part_of(drive, rows, seed=None):
    """These rows. With a seed, in an odometry frame of their own."""
    columns = {k: v[rows] for k, v in vars(drive).items() if isinstance(v, np.ndarray)}
    if seed is not None:
        turn = np.random.default_rng(seed).uniform(-np.pi, np.pi)
        columns["place_m"] = (columns["place_m"] - columns["place_m"][0]) * np.exp(1j * turn)
        columns["yaw_rad"] = columns["yaw_rad"] + turn
    return dataclasses.replace(drive, **columns)


def rigid_error_m(place, truth):
    """The rms error after the best rotation and shift."""
    place, truth = place - place.mean(), truth - truth.mean()
    turned = place * np.exp(1j * np.angle(np.vdot(place, truth)))
    return float(np.sqrt(np.mean(np.abs(turned - truth) ** 2)))


def save_drive(path, drive, **more):
    """As a table. `more` are further columns."""
    columns = {"time": drive.time_s, "field_nt": drive.field_nt}
    if drive.vector_nt is not None:
        columns |= zip(("mag_x", "mag_y", "mag_z"), drive.vector_nt.T, strict=True)
    columns |= {"odom_x_m": drive.place_m.real, "odom_y_m": drive.place_m.imag}
    columns |= {"yaw_rad": np.angle(np.exp(1j * drive.yaw_rad)), **more}
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.4f", ",", header=",".join(columns), comments="")
    return path


def real_walk(path):
    """A run of the indoor trials, and its true places."""
    log, truth = (
        np.genfromtxt(file, delimiter=",", names=True)
        for file in (path, path.with_suffix(".truth.csv"))
    )
    east_m, north_m = offset_m(
        truth["latitude"][0], truth["longitude"][0], truth["latitude"], truth["longitude"]
    )
    drive = Drive(
        log["time"],
        log["odom_x_m"] + 1j * log["odom_y_m"],
        np.unwrap(log["yaw_rad"]),
        log["field_nt"],
        np.column_stack([log["mag_x"], log["mag_y"], log["mag_z"]]),
    )
    return drive, east_m + 1j * north_m
