"""What the forecast expects of several sensors, against what the tracker gains from them."""

import numpy as np
import pytest
from journeys import START_S, Journey
from route_maps import ground, line

from qmag_nav import InputError
from qmag_nav.localization.tracking.acquisition.first_look import FirstLook
from qmag_nav.planning.forecaster import Forecaster
from qmag_nav.planning.vehicle import Vehicle
from qmag_nav.simulation.world import SimulationSettings, World

MAP = ground()
ROUTES = [line((-4, -3), (4, 3)), line((1, -4), (-1, 4)), line((4, -2), (-4, 1))]
LAYOUTS = {
    "one": [(0, 0)],
    "far": [(0, 0), (0, 400), (0, -400)],
    "close": [(0, 0), (0, 10), (0, -10)],
    "astern": [(0, 0), (400, 0), (-400, 0)],
}


def foretell(offsets_m, route=ROUTES[0], field_map=MAP, **options):
    vehicle = Vehicle(60, rate_hz=1, offsets_m=offsets_m)
    return Forecaster(field_map, vehicle, **options).along(route)


def flown_and_foretold(world, route, offsets_m):
    """Each is the error and the distance to a lock from cold."""
    sensors = {str(k): (*one, 0) for k, one in enumerate(offsets_m)}
    times_s = START_S + np.arange(0, route.length_m / 60)
    score = Journey.through(world, times_s, sensors=sensors).track(MAP)
    assert score.locked[-1] and not score.misled.any()
    error_m = np.sqrt(np.mean(score.error_m[2 * len(times_s) // 3 :] ** 2))
    forecast = foretell(offsets_m, route, map_error_nt=world.map_error_rms_nt)
    return (error_m, 60 * score.locked.argmax()), (forecast.rms_error_m, forecast.cold_start_m)


def test_a_layout_gains_about_as_foretold(monkeypatch):
    monkeypatch.setattr(FirstLook, "see", lambda *_, **__: None)  # it foretells locks by travel
    worlds = [World(MAP, SimulationSettings(seed=k), START_S, one) for k, one in enumerate(ROUTES)]
    means = {
        name: np.mean(
            [flown_and_foretold(*one, layout) for one in zip(worlds, ROUTES, strict=True)], axis=0
        )
        for name, layout in LAYOUTS.items()
    }
    for name in ("far", "close", "astern"):
        flown, foretold = means[name] / means["one"]
        print(f"{name}: error and cold start flown {flown.round(2)}, foretold {foretold.round(2)}")
        assert np.log(foretold / flown) == pytest.approx([0, 0], abs=0.5), name
        assert max(*flown, *foretold) < 0.8 if name == "far" else min(foretold) > 0.85


def test_one_sensor_at_the_middle_is_the_default():
    assert np.array_equal(foretell(np.zeros((1, 3))).error_m, foretell(()).error_m)


def test_a_sensor_reads_the_ground_on_its_own_side():
    north = ground(lambda east, north: np.where(north > -0.2, north > 0.2, np.nan))
    left, right = (foretell([(0, 0), (0, y)], line((-4, 0), (4, 0)), north) for y in (600, -600))
    assert left.is_mapped.all() and left.locked_share == 1
    assert right.is_mapped.all() and right.locked_share == 0


def test_a_sensor_that_is_higher_sees_less():
    assert foretell([(0, 0, 600)]).rms_error_m > 1.1 * foretell(()).rms_error_m


@pytest.mark.parametrize("offsets_m", [[(1,)], [(0, np.nan)], [(0, 0)] * 257])
def test_a_layout_that_cannot_be_is_refused(offsets_m):
    with pytest.raises(InputError, match="sensor"):
        Vehicle(60, offsets_m=offsets_m)
