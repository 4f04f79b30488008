import io
import json
import math

import numpy as np
import pytest

from qmag_nav.geo.frames import displace
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.tracks.files import GeoJsonTrack
from qmag_nav.tracks.truth import Score, TruePlace, Truth


def test_the_truth_is_interpolated_but_not_across_a_long_gap_or_past_its_ends():
    places = [(10, 0, 179.5), (12, 2, -179.5), (13, math.nan, 0), (100, 3, 0)]
    truth = Truth(TruePlace(*place) for place in places)
    assert truth.at(9) is None
    assert truth.at(11.5)[1:3] == pytest.approx((1.5, 180.25))
    assert truth.at(50) is None
    assert truth.at(100).latitude == 3
    assert truth.at(101) is None


def test_honest_errors_fall_inside_the_ellipse_95_times_in_100():
    covariance = np.array([[400.0, 270], [270, 225]])
    errors_m = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 2000)
    score = Score()
    score.add(Estimate(0, Status.AMBIGUOUS, 51, 8, covariance), TruePlace(0, 50, 8))
    for time_s, error_m in enumerate(errors_m, 1):
        estimate = Estimate(time_s, Status.LOCKED, 50, 8, covariance)
        score.add(estimate, TruePlace(time_s, *displace(50, 8, *error_m)))
    assert score.inside / score.compared == pytest.approx(0.95, abs=0.015)
    assert score.rms_m == pytest.approx(25, rel=0.05)
    assert score.first_lock_s == 1


def test_geojson_draws_a_line_only_while_locked_and_cuts_it_at_the_antimeridian():
    track = GeoJsonTrack(file := io.StringIO())
    track.add(Estimate(0, Status.SEARCHING))
    statuses = [Status.AMBIGUOUS] * 2 + [Status.LOCKED] * 4
    for time_s, longitude in enumerate([170, 10, 179.8, 179.9, -179.9, -179.8]):
        track.add(Estimate(time_s, statuses[time_s], -20, longitude, np.eye(2)))
    track.close()
    shapes = [feature["geometry"] for feature in json.loads(file.getvalue())["features"]]
    assert [shape["type"] for shape in shapes] == ["MultiPoint", "LineString", "LineString"]
    assert shapes[2]["coordinates"] == [[-179.9, -20], [-179.8, -20]]
