"""Offsets, the conversions, and a local map."""

import math
import re
import time

import numpy as np
import pytest
from affine import Affine
from geometry_msgs.msg import Point, TransformStamped
from pyproj import Transformer
from ros_journey import Feeder, Journey
from sensor_msgs.msg import NavSatFix

from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.local import LEVEL_NT
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.msg import MatchStatus
from qmag_nav.ros.nodes.base import LATCHED
from qmag_nav.srv import FromMap, ToMap


def test_the_conversions_agree_with_proj_and_a_misspelt_offset_warns(ros):
    feeder = Feeder(ros, Journey(), {"datum": [47.1, 8.2, 400.0], "offsets.mga": [1.0, 0.0, 0.0]})
    feeder.send([0.0])
    there = ros.call(ToMap, "to_map", latitude=46.9, longitude=8.5, altitude=450.0)
    x, y, _ = Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 "
        "+step +proj=topocentric +ellps=WGS84 +lat_0=47.1 +lon_0=8.2 +h_0=400"
    ).transform(8.5, 46.9, 400.0)
    assert (there.point.x, there.point.y, there.point.z) == pytest.approx((x, y, 50), abs=1e-3)
    back = ros.call(FromMap, "from_map", point=there.point)
    assert (back.latitude, back.longitude, back.altitude) == pytest.approx(
        (46.9, 8.5, 450), abs=1e-8
    )
    refused = [ros.call(ToMap, "to_map", latitude=one, longitude=8.0) for one in (-47.0, math.nan)]
    refused.append(ros.call(FromMap, "from_map", point=Point(x=math.inf)))
    assert there.success and back.success and all(a.message and not a.success for a in refused)
    ros.wait_for_report("localizer", "offsets.mga matches no sensor; those heard are 'mag'")


def test_odometry_on_another_clock_is_named_in_the_diagnostics(ros):
    journey = Journey()
    feeder = Feeder(ros, journey)
    for time_s in np.arange(0, 4, 0.1):
        message = journey.odometry(time_s)
        message.header.stamp.sec += 37
        feeder.odometry.publish(message)
        feeder.mag.publish(journey.mag(time_s))
        time.sleep(0.1)
    report = ros.wait_for_report("localizer", "set the clocks of their publishers alike")
    found = re.search(r"odom are ([\d.]+) s ahead|\(mag\) are ([\d.]+) s behind", report.message)
    assert float(found[1] or found[2]) == pytest.approx(37, abs=0.5)


def test_readings_on_another_clock_end_the_lock(ros):
    journey = Journey()
    feeder = Feeder(ros, journey, {"start": journey.place(), "start_trusted": True})
    for time_s in np.arange(0, 7, 0.1):
        odometry, reading = journey.odometry(time_s + 2), journey.mag(time_s)
        feeder.odometry.publish(odometry)
        feeder.mag.publish(reading)
        time.sleep(0.1)
    ros.wait_for_report("localizer", "so nothing is locked")
    feeder.odometry.publish(journey.odometry(9))
    feeder.mag.publish(journey.mag(7))
    assert feeder.wait_for(7, feeder.statuses).state == MatchStatus.AMBIGUOUS
    assert feeder.poses and journey.time_of(feeder.poses[-1]) < 7


def test_an_offset_from_tf_static_gives_the_track_that_the_parameter_gives(ros):
    tf2 = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs is absent; source a full Jazzy")
    link = TransformStamped(child_frame_id="mag")
    link.header.frame_id, link.transform.translation.y = "base_link", 30.0
    ros.node.create_publisher(tf2.TFMessage, "/tf_static", LATCHED).publish(
        tf2.TFMessage(transforms=[link])
    )
    journey, places = Journey(), []
    for name, left_m in (("from_tf", None), ("given", 30.0), ("given_zero", 0.0)):
        given = {} if left_m is None else {"offsets.mag": [0.0, left_m, 0.0]}
        feeder = Feeder(ros, journey, {"start": journey.place(), **given}, namespace=name)
        feeder.send(range(61))
        places.append(feeder.wait_for(60, feeder.statuses).latitude)
    assert places[0] == places[1] != places[2]


def test_a_local_map_has_its_own_frame_and_no_latitude(ros, tmp_path):
    anomaly_nt = np.random.default_rng(0).normal(0, 500, (40, 60))
    grid = Grid("local", Affine(0.5, 0, 100, 0, -0.5, 220), anomaly_nt.shape)
    write_geotiff(FieldMap(anomaly_nt, grid), tmp_path / "hall.tif")
    fixes, journey = ros.collect(NavSatFix, "fix"), Journey()
    given = {"map_file": str(tmp_path / "hall.tif"), "start": [110.0, 205.0]}
    feeder = Feeder(ros, journey, given)
    feeder.odometry.publish(journey.odometry(0.0))
    feeder.mag.publish(journey.mag(0.0, LEVEL_NT - journey.world.field_nt(journey.start_s)))
    place = feeder.wait_for(0, feeder.statuses).candidates[0].position
    assert (place.x, place.y) == pytest.approx((110, 205), abs=3)
    assert "local" in ros.call(ToMap, "to_map").message and not fixes
