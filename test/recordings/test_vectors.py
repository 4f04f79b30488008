import numpy as np
import pytest

from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.pipeline.events import Readings
from qmag_nav.recordings.bag_log import BagLog
from qmag_nav.recordings.bags import writer as bag_writer
from qmag_nav.recordings.csv_log import CsvLog
from qmag_nav.recordings.tables.format import TableFormat

FIELD_NT = (12_000.0, -9_000.0, -36_000.0)


def last_inputs(log):
    events = list(log.events())
    readings = [one for event in events if isinstance(event, Readings) for one in event.readings]
    return readings[-1], [event for event in events if isinstance(event, OdometrySample)][-1]


def table(tmp_path, headings, cells, **options):
    rows = [f"{1.7e9 + step},{step},0,{cells}" for step in range(3)]
    (tmp_path / "log.csv").write_text("\n".join([f"time,odom_x_m,odom_y_m,{headings}", *rows]))
    return CsvLog(tmp_path / "log.csv", **options)


def test_a_table_of_components_alone_gives_the_size_the_vector_and_the_tilt(tmp_path):
    headings = "mag_x (uT),mag_y (uT),mag_z (uT),yaw_rad,roll_rad,pitch_rad"
    reading, odometry = last_inputs(table(tmp_path, headings, "12,-9,-36,1,0.1,-0.2"))
    assert (reading.field_nt, reading.vector_nt) == (39_000, FIELD_NT)
    assert (odometry.yaw_rad, odometry.roll_rad, odometry.pitch_rad) == (1, 0.1, -0.2)


def test_a_given_unit_and_mount_apply_to_a_tables_vector(tmp_path):
    options = {"form": TableFormat(field_units="uT"), "offsets_m": {"": (0, 0, 0, np.pi, 0, 0)}}
    reading, _ = last_inputs(table(tmp_path, "mag_x,mag_y,mag_z", "12,9,36", **options))
    assert reading.vector_nt == pytest.approx(FIELD_NT)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("flux_x_nt,flux_y_nt,flux_z_nt,yaw_rad", "12000,-9000,-36000,1"),
        ("bx,by,bz", "12000,-9000,-36000"),
        ("mag_x,mag_y,mag_z,yaw_rad", "0,0,39000,1"),
        ("field_nt,mag_x,mag_y,mag_z,yaw_rad", "39000,12,-9,-36,1"),
        ("field_nt,mag_x,mag_y,mag_z,yaw_rad", "39000,12000,,-36000,1"),
    ],
)
def test_components_of_unknown_axes_or_units_give_only_the_size(tmp_path, headings, cells):
    reading, _ = last_inputs(table(tmp_path, headings, cells))
    assert (reading.field_nt, reading.vector_nt) == (39_000, None)


@pytest.mark.parametrize("frame", ["base_link", "imu_link"])
def test_a_bag_gives_the_tilt_and_a_vector_of_known_axes(tmp_path, frame):
    with bag_writer.write_bag(tmp_path / "bag") as bag:
        sample = OdometrySample(1.7e9, 1, 2, 0, 2.5, roll_rad=0.1, pitch_rad=-0.2)
        bag.write("/odom", 1.7e9, bag_writer.odometry(sample))
        bag.write("/mag", 1.7e9, bag_writer.magnetic_field(1.7e9, FIELD_NT, frame=frame))
    reading, odometry = last_inputs(log := BagLog(tmp_path / "bag"))
    assert (odometry.roll_rad, odometry.pitch_rad) == pytest.approx((0.1, -0.2))
    assert reading.vector_nt == (pytest.approx(FIELD_NT) if frame == "base_link" else None)
    assert ("imu_link" in "".join(log.understood.notes)) == (frame == "imu_link")
