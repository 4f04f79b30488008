"""DataFlash and telemetry logs of one flight: north at 2 m/s, east at 1 m/s and up at 1 m/s."""

import math
import struct
import sys
from datetime import datetime, timezone

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.localization.inputs import GnssFix, OdometrySample
from qmag_nav.recordings.csv_log import CsvLog
from qmag_nav.recordings.surveys.files import read_survey
from qmag_nav.recordings.tables.layouts.autopilots.detection import is_autopilot_log, is_ulog
from qmag_nav.recordings.tables.layouts.detection import open_sheet

mavlink = pytest.importorskip("pymavlink.dialects.v20.ardupilotmega")

BOOT_S = datetime(2024, 5, 21, 10, tzinfo=timezone.utc).timestamp()
WEEK, BOOT_OF_WEEK_S = 2315, 2 * 86400 + 10 * 3600 + 18  # that Tuesday, with 18 leap seconds
TIMES_S = np.arange(20, 40, 0.25)
ROLL, PITCH, YAW = -0.3, 0.2, 0.5
BODY_MG = Rotation.from_euler("YX", [PITCH, ROLL]).inv().apply([180, 240, 400]).round().astype(int)
CODES = {"TimeUS": "Q", "TimeMS": "I", "T": "I", "GMS": "I", "SS": "I", "Lat": "L", "Lng": "L"}
CODES |= dict.fromkeys(("MagX", "MagY", "MagZ", "GWk", "Week"), "h")
CODES |= dict.fromkeys(("I", "C", "PI", "U", "Health", "Status"), "B")


def records_at(time_s):
    """The second compass, core and receiver are all wrong."""
    for other in (0, 1):
        field = dict(zip(("MagX", "MagY", "MagZ"), BODY_MG + 50 * other, strict=True))
        yield "MAG", {"I": other, **field, "Health": 1}
        state = {"PN": 2 * time_s + other / 2, "PE": time_s, "PD": -time_s, "VN": 2, "VE": 1}
        yield "XKF1", {"C": other, **state, "VD": -1, "Yaw": math.degrees(YAW + other)}
        yield "XKF4", {"C": other, "SS": 831, "PI": 0}
        if time_s % 1 == 0:
            fix = {"Lat": int(47e7 + 180 * time_s + 1e5 * other), "Lng": int(9e7), "Status": 3}
            fix |= {"GWk": WEEK, "GMS": round(1e3 * (BOOT_OF_WEEK_S + time_s))}
            yield "GPS", {"I": other, **fix, "Alt": 400 + time_s, "U": 1 - other}
            yield "GPA", {"I": other, "HAcc": 1.5 + other}
    yield "ATT", {"Roll": math.degrees(ROLL), "Pitch": math.degrees(PITCH)}


def dataflash(path, change=lambda time_s, name, row: None, times_s=TIMES_S):
    """`change` edits a row in place, and may give it another name, or "" to leave it out."""
    numbers, data = {}, bytearray()
    for time_s in times_s:
        for name, row in records_at(time_s):
            row = {"TimeUS": round(time_s * 1e6), **row}
            if (new := change(time_s, name, row)) == "":
                continue
            name, codes = new or name, "".join(CODES.get(key, "f") for key in row)
            body = struct.pack("<" + codes.replace("L", "i"), *row.values())
            if name not in numbers:
                numbers[name] = len(numbers) + 1
                texts = (text.encode() for text in (name, codes, ",".join(row)))
                data += b"\xa3\x95\x80"
                data += struct.pack("<BB4s16s64s", numbers[name], len(body) + 3, *texts)
            data += bytes([0xA3, 0x95, numbers[name]]) + body
    path.write_bytes(data[:-3])  # as a power loss leaves it
    return path


def messages_at(time_s, boot_s):
    ms, us = round((time_s - boot_s) * 1e3), round((time_s - boot_s) * 1e6)
    flown_s = time_s - boot_s
    yield mavlink.MAVLink_sys_status_message(7, 7, 7, *[0] * 10)
    yield mavlink.MAVLink_attitude_message(ms, ROLL, PITCH, YAW, 0, 0, 0)
    yield mavlink.MAVLink_raw_imu_message(us, *[0] * 6, *BODY_MG)
    yield mavlink.MAVLink_scaled_imu2_message(ms, *[0] * 6, *(BODY_MG + 50))
    yield mavlink.MAVLink_scaled_imu3_message(ms, *[0] * 9)
    yield mavlink.MAVLink_local_position_ned_message(ms, 2 * flown_s, flown_s, -flown_s, 2, 1, -1)
    if time_s % 1 == 0:
        place = int(47e7 + 180 * time_s), int(9e7), round(1e3 * (400 + time_s))
        yield mavlink.MAVLink_gps_raw_int_message(us, 3, *place, 121, 200, 0, 0, 10, 0, 1500)
        yield mavlink.MAVLink_system_time_message(round((BOOT_S + time_s) * 1e6), ms)


def tlog(path, change=lambda time_s, message: None, starts=((0, TIMES_S),), version=2, other=False):
    """The ground station's clock is 100 s ahead, and the link adds up to 0.2 s."""
    codec, data = mavlink.MAVLink(None, 7, 1), bytearray()
    if version == "signed":
        codec.signing.secret_key, codec.signing.sign_outgoing = bytes(32), True
    for boot_s, times_s in starts:
        for time_s in times_s:
            stamp = struct.pack(">Q", round((BOOT_S + 100 + time_s + time_s % 1 * 0.2) * 1e6))
            for message in messages_at(time_s, boot_s):
                if change(time_s, message) != "":
                    is_old = version == 1 or (version == "mixed" and time_s < 25)
                    data += stamp + message.pack(codec, force_mavlink1=is_old)
            if other and time_s % 1 == 0:
                for message in messages_at(time_s + 500, 0):
                    data += stamp + message.pack(mavlink.MAVLink(None, 2, 1))
    path.write_bytes(data + stamp + b"\xfd\x1a\x00\x00\x00\x07\x01\x1b\x00\x00\x01")  # cut short
    return path


def read(path):
    with open_sheet(path, None) as sheet:
        table = np.array([cells for _, cells in sheet.rows], float)
    return dict(zip(sheet.headings, table.T, strict=True)), "; ".join(sheet.notes)


def assert_is_the_flight(columns, sigma_m=1.5):
    time_s = columns["time (s)"] - BOOT_S
    assert time_s == pytest.approx(TIMES_S, abs=1e-5)
    right = {"field_nt": 100 * np.linalg.norm(BODY_MG), "flux_z_nt": -100 * BODY_MG[2]}
    right |= {"odom_x_m": time_s - 20, "odom_y_m": 2 * time_s - 40, "yaw_rad": math.pi / 2 - YAW}
    right |= {"altitude_m": 400 + time_s, "longitude": 9}
    for name, values in right.items():
        assert (columns[name] - values)[:76] == pytest.approx(0, abs=1e-4), name
    assert columns["latitude"][:76] == pytest.approx(47 + 180e-7 * time_s[:76], abs=1e-9)
    levelled = [columns[f"mag_{axis}"][40] for axis in "xyz"]
    assert levelled == pytest.approx([18e3, -24e3, -4e4], abs=80)
    assert columns["gnss_sigma_m"][::4] == pytest.approx(sigma_m)
    assert np.isfinite(columns["gnss_latitude"]).sum() == 20


@pytest.mark.parametrize("write", [dataflash, tlog])
def test_a_log_gives_the_flight_whatever_its_name(tmp_path, write, capfd):
    columns, notes = read(path := write(tmp_path / "flight"))
    assert_is_the_flight(columns)
    assert "steps of 100 nT" in notes
    assert notes.endswith("not used: " + ("MAG[1]" if write is dataflash else "SCALED_IMU2"))
    assert is_autopilot_log(path)
    assert not is_ulog(path)
    assert sum(isinstance(one, GnssFix) for one in CsvLog(path).events()) == 20
    assert np.isfinite(read_survey([path]).latitude).sum() == 77
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("write", [dataflash, tlog])
def test_without_pymavlink_the_remedy_is_named(tmp_path, write, monkeypatch):
    path = write(tmp_path / "flight")
    for name in [name for name in sys.modules if name.startswith("pymavlink")]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match="pip install pymavlink"):
        read(path)


def test_a_table_is_no_autopilots_log(tmp_path):
    for encoding in ("utf-8", "utf-16", "utf-16-be"):
        (path := tmp_path / "log.bin").write_text("\n\ttþýþý,field_nt\n", encoding)
        assert not is_autopilot_log(path)


def test_the_primary_core_and_the_receiver_in_use_are_followed(tmp_path):
    def change(time_s, name, row):
        is_late = time_s >= 32
        if name == "XKF4":
            row["PI"] = int(is_late)
        elif name == "XKF1" and row["C"] != is_late:
            row |= {"PE": 0, "VE": 0}
        elif name in ("GPS", "GPA") and is_late:
            row["I"] = 1 - row["I"]

    assert_is_the_flight(read(dataflash(tmp_path / "a.bin", change))[0])


def test_a_reset_that_nothing_counts_is_taken_out(tmp_path):
    def change(time_s, name, row):
        if name == "XKF1" and time_s > 30:
            row |= {"PN": row["PN"] + 3, "PD": row["PD"] - 40}

    assert_is_the_flight(read(dataflash(tmp_path / "a.bin", change))[0])


@pytest.mark.parametrize("ekf", ["EKF", "NKF"])
def test_old_logs_have_other_names(tmp_path, ekf):
    def change(time_s, name, row):
        if row.pop("I", 0) + row.pop("C", 0) or name == "GPA":
            return ""
        row["T" if name == "GPS" else "TimeMS"] = row.pop("TimeUS") // 1000
        if name == "GPS":
            row |= {"Week": row.pop("GWk"), "TimeMS": row.pop("GMS")}
        for newer in ("U", "PI", "Health"):
            row.pop(newer, None)
        return name.replace("XKF", ekf)

    assert_is_the_flight(read(dataflash(tmp_path / "a.bin", change))[0], sigma_m=10)


@pytest.mark.parametrize(("until_s", "source", "blanks"), [(22, "MAG[0]", 8), (35, "MAG[1]", 0)])
def test_an_unhealthy_compass_is_left_out_or_passed_over(tmp_path, until_s, source, blanks):
    def change(time_s, name, row):
        if name == "MAG" and not row["I"] and time_s < until_s:
            row["Health"] = 0

    columns, notes = read(dataflash(tmp_path / "a.bin", change))
    assert np.isnan(columns["field_nt"]).sum() == blanks
    assert notes.startswith(f"the field is from {source}")


def test_no_receiver_no_position_and_no_compass_are_named(tmp_path):
    def change(time_s, name, row):
        row |= {"SS": 167} if name == "XKF4" else {}  # it holds its position constant
        return "" if name == "GPS" else name

    columns, notes = read(dataflash(tmp_path / "a.bin", change))
    assert list(columns["time (s)"]) == list(TIMES_S)
    assert not {"latitude", "odom_x_m"} & set(columns)
    assert all(words in notes for words in ("no odometry", "no fixes", "no receiver gave the date"))
    with pytest.raises(InputError, match="holds no healthy compass"):
        read(dataflash(tmp_path / "a.bin", lambda _, name, row: "" if name == "MAG" else name))


def test_a_second_start_in_a_dataflash_log_is_left_out(tmp_path):
    path = dataflash(tmp_path / "a.bin", times_s=np.r_[TIMES_S, np.arange(5.1, 30)])
    with pytest.warns(InputWarning, match="starts again"):
        assert_is_the_flight(read(path)[0])


def test_damage_is_told_once_and_not_printed(tmp_path, capfd):
    data = (path := dataflash(tmp_path / "a.bin")).read_bytes()
    middle = data.index(b"\xa3\x95\x01", len(data) // 2)
    path.write_bytes(data[:middle] + bytes(700) + data[middle:])
    with pytest.warns(InputWarning, match="damaged"):
        assert_is_the_flight(read(path)[0])
    assert capfd.readouterr() == ("", "")


def test_a_damaged_time_is_no_second_start(tmp_path):
    def change(time_s, name, row):
        row["TimeUS"] += 2**40 * (time_s == 30 and name == "ATT")

    assert_is_the_flight(read(dataflash(tmp_path / "a.bin", change))[0])


@pytest.mark.parametrize(("offset", "byte"), [(4, 0), (9, ord("\n"))])
def test_a_damaged_definition_is_refused_in_one_line(tmp_path, offset, byte):
    data = bytearray((path := dataflash(tmp_path / "a.bin")).read_bytes())
    data[offset] = byte
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"no whole DataFlash log .* copy it again"):
        read(path)


@pytest.mark.parametrize(("version", "sigma_m"), [(1, 10), ("signed", 1.5)])
def test_each_version_of_mavlink_is_read(tmp_path, version, sigma_m):
    def change(_, message):
        if version == 1 and hasattr(message, "h_acc"):
            message.h_acc = 0

    assert_is_the_flight(read(tlog(tmp_path / "a.tlog", change, version=version))[0], sigma_m)


def test_another_vehicle_is_left_out(tmp_path):
    with pytest.warns(InputWarning, match="system 2:1; only system 7:1 is read"):
        assert_is_the_flight(read(tlog(tmp_path / "a.tlog", version="mixed", other=True))[0])


def test_a_damaged_packet_costs_only_itself(tmp_path):
    data = bytearray((path := tlog(tmp_path / "a.tlog")).read_bytes())
    data[data.index(struct.pack("<3h", *BODY_MG), len(data) // 2)] ^= 1
    path.write_bytes(b"a ground station's greeting\n" + data)
    assert read(path)[0]["field_nt"] == pytest.approx([100 * np.linalg.norm(BODY_MG)] * 79)


def test_a_restart_keeps_the_time_and_the_odometry_running(tmp_path):
    starts = ((0, TIMES_S), (60, TIMES_S + 50))
    columns, notes = read(tlog(tmp_path / "a.tlog", starts=starts))
    assert columns["time (s)"] - BOOT_S == pytest.approx(np.r_[TIMES_S, TIMES_S + 50], abs=0.2)
    assert columns["odom_x_m"][-2] == pytest.approx(69.5, abs=0.2)
    assert "restarted" in notes


def test_a_silent_link_is_no_restart(tmp_path):
    times_s = np.r_[TIMES_S, TIMES_S + 50]
    columns, notes = read(tlog(tmp_path / "a.tlog", starts=((0, times_s),)))
    assert columns["time (s)"] - BOOT_S == pytest.approx(times_s, abs=1e-5)
    assert "restarted" not in notes


def test_stamps_in_unix_time_and_an_unhealthy_compass_in_a_tlog(tmp_path):
    def change(time_s, message):
        if message.get_type() == "GPS_RAW_INT":
            message.time_usec += round(BOOT_S * 1e6)
        elif message.get_type() == "SYS_STATUS" and 30 <= time_s < 32:
            message.onboard_control_sensors_health = 3

    columns, notes = read(tlog(tmp_path / "a.tlog", change))
    assert columns["latitude"][:76] == pytest.approx(47 + 180e-7 * TIMES_S[:76], abs=1e-9)
    assert np.isnan(columns["field_nt"]).sum() == pytest.approx(8, abs=1)
    assert "unhealthy compass" in notes


def test_with_no_receiver_a_tlog_has_the_ground_stations_time(tmp_path):
    def change(_, message):
        message.time_unix_usec = message.fix_type = 0

    columns, notes = read(tlog(tmp_path / "a.tlog", change))
    assert columns["time (s)"] - BOOT_S == pytest.approx(TIMES_S + 100, abs=1e-5)
    assert "no receiver gave the date" in notes


def test_a_compass_in_gauss_has_no_steps(tmp_path):
    message = mavlink.MAVLink_highres_imu_message(10**6, *[0] * 6, 0.18005, 0.24, 0.4, *[0] * 5)
    packet = struct.pack(">Q", round(BOOT_S * 1e6)) + message.pack(mavlink.MAVLink(None, 1, 1))
    (tmp_path / "a.tlog").write_bytes(packet)
    columns, notes = read(tmp_path / "a.tlog")
    assert [columns[f"flux_{axis}_nt"][0] for axis in "xyz"] == pytest.approx([18005, -24e3, -4e4])
    assert "steps" not in notes


def test_a_tlog_has_the_airspeed_only_while_a_sensor_gives_it(tmp_path, monkeypatch):
    def with_air(time_s, boot_s, others=messages_at):
        yield from list(others(time_s, boot_s))[1:]
        yield mavlink.MAVLink_sys_status_message(23, 23, 23 if time_s < 30 else 7, *[0] * 10)
        yield mavlink.MAVLink_vfr_hud_message(20, 2, 0, 0, 3000, 1)

    assert "heading_deg" not in read(tlog(tmp_path / "a.tlog"))[0]
    monkeypatch.setitem(globals(), "messages_at", with_air)
    columns, notes = read(path := tlog(tmp_path / "a.tlog"))
    assert_is_the_flight(columns)
    assert columns["airspeed_mps"][1:39] == pytest.approx(20 / math.sqrt(0.7421), abs=0.01)
    assert np.isnan(columns["airspeed_mps"][41:]).all() and "airspeed is from VFR_HUD" in notes
    assert columns["heading_deg"][1:-1] == pytest.approx(math.degrees(YAW))
    last = [one for one in CsvLog(path).events() if isinstance(one, OdometrySample)][-2]
    assert last.y_m == pytest.approx(2 * last.x_m) and last.x_m > 19  # still the estimator's


def test_a_dataflash_log_has_the_primary_airspeed_sensor_while_it_is_used(tmp_path, monkeypatch):
    def with_air(time_s, others=records_at):
        for name, row in others(time_s):
            yield name, row | ({"Yaw": (359 + time_s - 20) % 360} if name == "ATT" else {})
        for number in (0, 1):
            flags = {"U": int(time_s < 35), "H": int(not 25 <= time_s < 30), "Pri": 1}
            yield "ARSP", {"I": number, "Airspeed": 10 + 10 * number, **flags}
        yield "MSG", {}  # which the power loss cuts

    monkeypatch.setitem(globals(), "records_at", with_air)
    columns, _ = read(dataflash(tmp_path / "a.bin"))
    assert_is_the_flight(columns)
    speeds_mps = columns["indicated_airspeed_mps"][[10, 30, 50, 70]]
    assert speeds_mps == pytest.approx([20, math.nan, 20, math.nan], nan_ok=True)
    assert columns["heading_deg"][[2, 10]] == pytest.approx([359.5, 1.5])
