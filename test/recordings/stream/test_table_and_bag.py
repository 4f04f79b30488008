"""One recording, written as a table and as a bag, is one stream of samples."""

import dataclasses
import math
import tempfile
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qmag_nav.localization.inputs import GnssFix, OdometrySample
from qmag_nav.pipeline.events import ExtraSample, Readings, VectorSample
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as out
from qmag_nav.recordings.stream.samples import Attitude, Choices, Placing, Pose, Wanted
from qmag_nav.recordings.stream.source import open_stream
from qmag_nav.recordings.tables.format import TableFormat

START_S = 1_716_285_600.0
EVERYTHING = Wanted(
    odometry=True,
    fixes=True,
    poses=Placing(("truth", "fixes"), remedy="none"),
    attitude=True,
    regressors=["motor"],
)
KINDS = Readings, OdometrySample, Attitude, Pose, GnssFix, VectorSample, ExtraSample
NT_PER_UNIT = {"nT": 1, "uT": 1e3, "G": 1e5, "uG": 0.1}


def made_up(seed, count):
    """Columns in the library's units. The odometry and the fixes come on some rows only."""
    rng = np.random.default_rng(seed)
    columns = {"time": START_S + np.cumsum(rng.integers(1, 60, count)) / 100}
    for name, usual_nt in zip(("mag", "flux"), ((2e4, -1e4, -4e4), (4e4, 2e4, 1e4)), strict=True):
        for axis, part_nt in zip("xyz", usual_nt, strict=True):
            columns[f"{name}_{axis}" + "_nt" * (name == "flux")] = part_nt + rng.normal(
                0, 500, count
            )

    def sometimes(share, **values):
        is_logged = (rng.random(count) < share) | (np.arange(count) < 2)
        columns.update({name: np.where(is_logged, one, np.nan) for name, one in values.items()})

    x_m, y_m, z_m = rng.normal(0, 3, (3, count)).cumsum(axis=1)
    roll, pitch, yaw = rng.uniform(-1, 1, (3, count)) * [[0.5], [0.5], [3]]
    sometimes(
        0.8, odom_x_m=x_m, odom_y_m=y_m, odom_z_m=z_m, roll_rad=roll, pitch_rad=pitch, yaw_rad=yaw
    )
    latitude, longitude = rng.normal((47, 8), 1e-3, (count, 2)).T
    sometimes(0.4, latitude=latitude, longitude=longitude)
    sigma_m = rng.uniform(1, 9, count)
    sometimes(0.3, gnss_latitude=latitude + 1e-4, gnss_longitude=longitude, gnss_sigma_m=sigma_m)
    return columns | {"motor": rng.normal(5, 1, count)}


def write_table(path, columns, unit="nT"):
    scaled = [v / NT_PER_UNIT[unit] if "mag" in name else v for name, v in columns.items()]
    np.savetxt(path, np.transpose(scaled), "%.17g", ",", header=",".join(columns), comments="")
    return path


def fix(time_s, latitude, longitude, sigma_m=0.0, status=0):
    state, covariance = out.make("sensor_msgs/msg/NavSatStatus", status, 1), np.eye(3) * sigma_m**2
    place = latitude, longitude, math.nan, covariance.ravel(), 2
    return out.make(bags.NAV_SAT_FIX, out.header(time_s, ""), state, *place)


def in_ned(sample):
    """The same pose, in north-east-down and forward-right-down."""
    x_m, y_m, z_m, yaw_rad = sample.y_m, sample.x_m, -sample.z_m, math.pi / 2 - sample.yaw_rad
    angles = {"yaw_rad": yaw_rad, "pitch_rad": -sample.pitch_rad}
    message = out.odometry(dataclasses.replace(sample, x_m=x_m, y_m=y_m, z_m=z_m, **angles))
    message.header.frame_id, message.child_frame_id = "odom_ned", "base_link_frd"
    return message


def write_bag(path, columns, unit="T", storage="mcap", is_ned=False, status=0, ahead_s=0.0):
    """Each topic arrives with a delay of its own, so that the bag is not in the order of time."""
    scale, heard = 1e9 / NT_PER_UNIT.get(unit, 1e9), []
    for values in zip(*columns.values(), strict=True):
        row = dict(zip(columns, values, strict=True))
        time_s = row["time"]
        compass_nt = [scale * row[f"mag_{axis}"] for axis in "xyz"]
        heard.append((time_s + 0.02, "/mag", out.magnetic_field(time_s, compass_nt)))
        flux = out.magnetic_field(time_s, [row[f"flux_{axis}_nt"] for axis in "xyz"])
        heard += [(time_s, "/mag_vector", flux)]
        heard += [(time_s, "/compensation/motor", out.make(bags.FLOAT, row["motor"]))]
        if math.isfinite(row["odom_x_m"]):
            place = (row[name] for name in ("odom_x_m", "odom_y_m", "odom_z_m", "yaw_rad"))
            tilt = {name: row[name] for name in ("roll_rad", "pitch_rad")}
            sample = OdometrySample(time_s + ahead_s, *place, **tilt)
            heard.append(
                (time_s + 0.1, "/odom", in_ned(sample) if is_ned else out.odometry(sample))
            )
        if math.isfinite(row["latitude"]):
            truth = fix(time_s, row["latitude"], row["longitude"], status=status)
            heard.append((time_s + 0.25, "/ground_truth", truth))
        if math.isfinite(row["gnss_latitude"]):
            place = (row[f"gnss_{name}"] for name in ("latitude", "longitude", "sigma_m"))
            heard.append((time_s + 0.2, "/gnss", fix(time_s, *place, status=status)))
    with out.write_bag(path, storage) as bag:
        for recorded_s, topic, message in sorted(heard, key=lambda one: one[0]):
            bag.write(topic, recorded_s, message)
    return path


def numbers(sample):
    if isinstance(sample, Readings):
        [one] = sample.readings
        return [one.time_s - START_S, one.field_nt, *one.offset_m, *one.vector_nt]
    values = dataclasses.astuple(sample) if dataclasses.is_dataclass(sample) else sample
    time_s, *rest = np.hstack([one for one in values if not isinstance(one, str)])
    return [time_s - START_S, *rest]


@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    count=st.sampled_from([3, 40, 300]),
    units=st.tuples(*[st.sampled_from(sorted(NT_PER_UNIT))] * 2),
    storage=st.sampled_from(out.STORAGES),
    is_ned=st.booleans(),
    status=st.sampled_from([-2, 0, 2]),
    ahead_s=st.sampled_from([0.0, 37.0, -3600.0]),
    span=st.sampled_from([("", ""), ("10:00:00.005", "10:01:00.005")]),
)
def test_they_give_the_same_samples_in_the_order_of_time(
    seed, count, units, storage, is_ned, status, ahead_s, span
):
    columns, mount = made_up(seed, count), {"": (1.5, -0.5, 0.2, math.pi, 0.0, 0.3)}
    forms = [
        TableFormat(field_units=units[0], span=span),
        TableFormat(field_units=units[1], span=span, clock_offsets_s={"/odom": ahead_s}),
    ]
    with tempfile.TemporaryDirectory() as folder:
        paths = (
            write_table(Path(folder, "log.csv"), columns, units[0]),
            write_bag(Path(folder, "bag"), columns, units[1], storage, is_ned, status, ahead_s),
        )
        streams = [open_stream(p, Choices(f, mount)) for p, f in zip(paths, forms, strict=True)]
        table, bag = (list(stream.samples(EVERYTHING)) for stream in streams)
        whole = [stream.series(EVERYTHING, count) for stream in streams]
    for samples in (table, bag):
        times_s = [one.time_s for one in samples if not isinstance(one, ExtraSample)]
        assert times_s == sorted(times_s)
    for kind in KINDS[: -1 if any(span) else None]:  # an extra has no stamp to be chosen by
        ours, theirs = (
            [numbers(one) for one in each if type(one) is kind] for each in (table, bag)
        )
        assert ours
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-6, err_msg=kind.__name__)
    names = "field_nt", "mag_y", "offset_left_m", "flux_z_nt", "odom_x_m", "yaw_rad"
    ours, theirs = (series.at_readings(*names) for series in whole)
    theirs[:, -1] += math.tau * np.nan_to_num((ours - theirs)[:, -1] / math.tau).round()
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
