import math
import struct
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qmag_nav.errors import InputError
from qmag_nav.localization.inputs import GnssFix, OdometrySample
from qmag_nav.pipeline.events import Readings
from qmag_nav.recordings.csv_log import CsvLog
from qmag_nav.recordings.surveys.files import read_survey
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.layouts.detection import open_sheet
from qmag_nav.recordings.tables.reader import joined
from qmag_nav.recordings.tables.recording import VECTOR_NAMES, open_recording

BOOT_S = 1716285600
LEVEL_GAUSS = np.array([0.18, 0.24, 0.4])  # forward, right and down
ATTITUDE = Rotation.from_euler("ZYX", [0.5, 0.2, -0.3])


def rows_at(time_s):
    """North at 2 m/s and east at 1 m/s, with a reset of the estimator at 5 s."""
    body = Rotation.from_euler("YX", [0.2, -0.3]).inv().apply(LEVEL_GAUSS)
    jump_m = 100 * (time_s > 5)
    yield "vehicle_magnetometer", {"magnetometer_ga": body}
    yield "vehicle_attitude", {"q": np.roll(ATTITUDE.as_quat(), 1)}
    place = {"x": 2 * time_s + jump_m, "y": time_s, "z": -time_s, "vx": 2, "vy": 1, "heading": 0.5}
    yield "vehicle_local_position", place | {"xy_valid": 1, "xy_reset_counter": bool(jump_m)}
    if time_s % 1 == 0:
        fix = {"lat": 47e7 + 100 * time_s, "lon": 9e7, "alt": 1e3 * (400 + time_s), "eph": 1.5}
        fix |= {"fix_type": 3 * (time_s < 7), "time_utc_usec": (BOOT_S + time_s) * 1e6}
        yield "vehicle_gps_position", fix


def write_ulog(path, rows=rows_at):
    """A value that is a dictionary is a nested message."""

    def record(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    def definition(name, row, first="uint64_t timestamp;"):
        nested = {key: value for key, value in row.items() if isinstance(value, dict)}
        fields = (
            f"{key}_t {key};" if key in nested else f"double{f'[{np.size(v)}]' * np.ndim(v)} {key};"
            for key, v in row.items()
        )
        inner = b"".join(definition(f"{key}_t", value, "") for key, value in nested.items())
        return inner + record("F", f"{name}:{first}{''.join(fields)}".encode())

    def flat(row):
        return np.hstack([flat(v) if isinstance(v, dict) else v for v in row.values()])

    formats = dict(rows(1))
    data = b"ULog\x01\x12\x35\x01" + bytes(8)
    data += b"".join(definition(name, row) for name, row in formats.items())
    for number, name in enumerate(formats):
        data += record("A", struct.pack("<BH", 0, number) + name.encode())
    for time_s in np.arange(1, 10, 0.25):
        for name, row in rows(time_s):
            head = struct.pack("<HQ", list(formats).index(name), round(time_s * 1e6))
            data += record("D", head + flat(row).astype("<f8").tobytes())
    path.write_bytes(data[:-5])  # as a power loss leaves it
    return path


@pytest.fixture
def ulog(tmp_path):
    return write_ulog(tmp_path / "flight.ulg")


@pytest.fixture
def changed(tmp_path):
    """The columns and notes of a log in which `change` gives one topic's name and row."""
    pytest.importorskip("pyulog")

    def read(topic, change):
        def rows(time_s):
            for name, row in rows_at(time_s):
                yield change(time_s, row) if name == topic else (name, row)

        with open_sheet(write_ulog(tmp_path / "changed.ulg", rows), None) as sheet:
            table = np.array([cells for _, cells in sheet.rows], float)
        return dict(zip(sheet.headings, table.T, strict=True)), "; ".join(sheet.notes)

    return read


def test_a_ulog_gives_the_field_the_odometry_and_the_fixes(ulog):
    pytest.importorskip("pyulog")
    events = list(CsvLog(ulog).events())
    readings, odometry, fixes = (
        [one for one in events if isinstance(one, kind)]
        for kind in (Readings, OdometrySample, GnssFix)
    )
    last = readings[-2].readings[0]
    assert (last.time_s, last.field_nt, last.altitude_m) == pytest.approx(
        (BOOT_S + 9.5, 5e4, 409.5), rel=1e-12
    )
    assert (odometry[-1].x_m, odometry[-1].y_m) == pytest.approx((8.5, 17))
    assert odometry[-1].yaw_rad == pytest.approx(math.pi / 2 - 0.5)
    assert [fix.time_s - BOOT_S for fix in fixes] == [1, 2, 3, 4, 5, 6]
    assert (fixes[0].latitude, fixes[0].sigma_m) == pytest.approx((47.00001, 1.5), rel=1e-9)
    assert np.isfinite(read_survey([ulog]).latitude).sum() == 21
    with open_recording(ulog, TableFormat(), ["time"]) as recording:
        levelled = joined(recording.chunks(*VECTOR_NAMES))
    assert [levelled[name][0] for name in VECTOR_NAMES] == pytest.approx([18e3, -24e3, -4e4])


def test_without_pyulog_the_remedy_is_named(ulog, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyulog", None)
    with pytest.raises(InputError, match="pip install pyulog"):
        read_survey([ulog])


@pytest.mark.parametrize("jump_m", [0.5, 30])
def test_resets_of_height_and_heading_are_taken_out(changed, jump_m):
    def reset(time_s, row):
        row |= {"z": row["z"] + jump_m * (time_s > 8), "vz": -1, "z_reset_counter": time_s > 8}
        heading = 2.9 + 0.1 * time_s - 1.5 * (time_s < 2) + 0.7 * (time_s > 8)
        row |= {"heading": math.remainder(heading, math.tau)}
        return "vehicle_local_position", row | {
            "heading_reset_counter": sum(time_s > np.r_[1.9, 8])
        }

    columns, _ = changed("vehicle_local_position", reset)
    time_s = columns["time (s)"][:-1] - BOOT_S
    assert columns["altitude_m"][:-1] == pytest.approx(400 + time_s)
    assert columns["yaw_rad"][:-1] == pytest.approx(math.pi / 2 - 2.9 - 0.1 * time_s)


@pytest.mark.parametrize("fault", [{"fix_type": 8}, {"spoofing_state": 2}, {"spoofing_state": 3}])
def test_an_extrapolated_or_spoofed_fix_is_none(changed, fault):
    def spoil(time_s, row):
        row |= {"spoofing_state": 1} | (fault if time_s > 3 else {})
        if time_s > 3 and "spoofing_state" in fault:
            row["time_utc_usec"] += 1e14
        return "vehicle_gps_position", row

    columns, notes = changed("vehicle_gps_position", spoil)
    assert list(columns["time (s)"][np.isfinite(columns["gnss_latitude"])] - BOOT_S) == [1, 2, 3]
    assert np.isfinite(columns["latitude"]).sum() == 9
    assert ("6 fixes that the receiver calls spoofed" in notes) == ("spoofing_state" in fault)


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize(
    "names", ["latitude longitude altitude_msl", "latitude_deg longitude_deg altitude_msl_m"]
)
def test_a_receiver_is_known_by_its_fields(changed, names, is_nested):
    def rename(_, row):
        place = row.pop("lat") / 1e7, row.pop("lon") / 1e7, row.pop("alt") / 1e3
        row |= dict(zip(names.split(), place, strict=True))
        return "any_name", {"receiver": row, "usable": 1} if is_nested else row

    columns, notes = changed("vehicle_gps_position", rename)
    first = [columns[name][0] for name in ("time (s)", "latitude", "longitude", "altitude_m")]
    assert first == pytest.approx([BOOT_S + 1, 47.00001, 9, 401], rel=1e-12)
    assert "fixes are from any_name" in notes


def test_the_summary_says_when_no_receiver_is_found(changed):
    columns, notes = changed("vehicle_gps_position", lambda *_: ("gnss", {"fix_type": 3, "p": 1}))
    assert "latitude" not in columns
    assert "no fixes in any topic" in notes
    assert "no receiver gave the date" in notes


@pytest.mark.parametrize("source", ["airspeed_source", "selected_airspeed_index"])
def test_the_airspeed_is_left_out_where_px4_made_it_up(tmp_path, source):
    def rows(time_s):
        yield "airspeed_validated", {"true_airspeed_m_s": 21, source: (1, 0, 4)[int(time_s // 4)]}
        yield from rows_at(time_s)

    pytest.importorskip("pyulog")
    with open_sheet(write_ulog(tmp_path / "air.ulg", rows), None) as sheet:
        table = np.array([cells for _, cells in sheet.rows], float)
    columns = dict(zip(sheet.headings, table.T, strict=True))
    assert list(columns["airspeed_mps"][:12]) == [21] * 12
    assert np.isnan(columns["airspeed_mps"][12:]).all()
    assert columns["heading_deg"][:-1] == pytest.approx(math.degrees(0.5))
