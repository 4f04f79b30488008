import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Transformer

from qmag_nav.errors import InputError
from qmag_nav.geo.frames import MapFrame, displace, offset_m

latitudes, longitudes, metres = st.floats(-89.9, 89.9), st.floats(-180, 180), st.floats(-5e5, 5e5)


@given(latitudes, longitudes, metres, metres)
def test_the_map_frame_is_projs_topocentric_plane(latitude, longitude, east, north):
    frame, place = MapFrame(latitude, longitude, 900), displace(latitude, longitude, east, north)
    topocentric = Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
        f"+lat_0={latitude:.15f} +lon_0={longitude:.15f} +h_0=900"
    )
    x, y = frame.to_map(*place)
    np.testing.assert_allclose((x, y), topocentric.transform(*place[::-1], 900)[:2], atol=1e-5)
    assert np.hypot(*offset_m(*place, *frame.to_geodetic(x, y))) < 1e-3


@given(latitudes, longitudes, metres, metres)
def test_offset_undoes_displace(latitude, longitude, east, north):
    place = displace(latitude, longitude, east, north)
    np.testing.assert_allclose(offset_m(latitude, longitude, *place), (east, north), atol=1e-5)


def test_true_directions_turn_into_the_maps_axes():
    frame, place = MapFrame(60, 178), (62, -172)
    moved = np.array(frame.to_map(*displace(*place, [1, 0], [0, 1])))
    steps = moved - np.array(frame.to_map(*place))[:, None]
    np.testing.assert_allclose(frame.from_true(*place), steps, atol=1e-6)
    assert steps[1, 0] == pytest.approx(np.sin(np.radians(10 * np.sin(np.radians(61)))), abs=3e-3)


def test_a_datum_off_the_earth_is_refused():
    with pytest.raises(InputError, match="datum"):
        MapFrame(120, 10)
