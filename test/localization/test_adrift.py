"""Odometry through the air or the water."""

import faults
import numpy as np
import pytest
from journeys import START_S, survey_map

from qmag_nav import FieldReading, GnssFix, OdometrySample, Tracker, TrackerSettings
from qmag_nav.errors import InputError
from qmag_nav.geo.frames import displace, offset_m


@pytest.mark.parametrize("seed", range(3))
def test_a_gusty_flight_goes_on_after_gnss_and_knows_its_ground_speed(seed):
    trip, rng = faults.trip_with("fixes", lambda *_: None, seed, rate_hz=2)
    faults.windy(trip, rng)
    found = faults.tracked(trip, rng, settings=TrackerSettings(odometry="air"))
    assert found.locked.mean() > 0.9 and not found.misled_m and not found.unbounded_m
    motions = [one.motion for one in found.estimates[20:]]
    misses_mps = [one.velocity_mps for one in motions] - np.gradient(trip.place, 0.5)[20:]
    nees = np.abs(misses_mps) ** 2 / [one.velocity_variance for one in motions]
    assert np.mean(nees < 5.991) > 0.8


def test_a_boat_that_makes_no_way_still_drifts_with_the_current():
    field_map = survey_map()
    tracker = Tracker(field_map, TrackerSettings(odometry="water"))
    for time_s in range(400):
        place = tuple(map(float, displace(*field_map.grid.centre, 0.0, -0.6 * time_s)))
        tracker.add_odometry(OdometrySample(START_S + time_s, 0.0, 0.0, 0.0, 0.0))
        if time_s < 200:
            tracker.add_fix(GnssFix(START_S + time_s, *place, 2.0))
        tracker.add_reading(
            FieldReading(START_S + time_s, float(field_map.total_at(*place, START_S)))
        )
        [estimate] = tracker.update()
        error_m = np.hypot(*offset_m(*place, estimate.latitude, estimate.longitude))
        assert error_m < min(30, 3 * np.sqrt(estimate.covariance_en_m2.trace()))
    assert dict(tracker.diagnosis().inferred())["Current"].endswith("m/s toward 180°")


def test_a_grade_must_be_of_the_medium():
    TrackerSettings(odometry="air", odometry_grade="gusts")
    with pytest.raises(InputError, match="contradicts"):
        TrackerSettings(odometry="air", odometry_grade="navigation")
