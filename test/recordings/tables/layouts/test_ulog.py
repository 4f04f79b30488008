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


@pytest.fixture
def ulog(tmp_path):
    def record(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    formats = dict(rows_at(1))
    data = b"ULog\x01\x12\x35\x01" + bytes(8)
    for name, row in formats.items():
        fields = (f"double{f'[{np.size(v)}]' * np.ndim(v)} {key};" for key, v in row.items())
        data += record("F", f"{name}:uint64_t timestamp;{''.join(fields)}".encode())
    for number, name in enumerate(formats):
        data += record("A", struct.pack("<BH", 0, number) + name.encode())
    for time_s in np.arange(1, 10, 0.25):
        for name, row in rows_at(time_s):
            head = struct.pack("<HQ", list(formats).index(name), round(time_s * 1e6))
            data += record("D", head + np.hstack(list(row.values())).astype("<f8").tobytes())
    (tmp_path / "flight.ulg").write_bytes(data[:-5])  # as a power loss leaves it
    return tmp_path / "flight.ulg"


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
