"""Bands that say what they hold: by AFIT's tags, or by their names."""

import numpy as np
import pytest
import rasterio
from map_files import SHAPE, assert_is_the_field, values_on, write

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap.opening import MapSettings, open_map

pytestmark = pytest.mark.filterwarnings("error::qmag_nav.errors.InputWarning")


def tagged(path, **changes):
    empty = np.nan, "nT"
    bands = {"F": (values_on(), "nT"), "X": empty, "Y": empty, "Z": empty}
    bands |= {"ALT": (450, "m MSL"), "STD": (6, "nT"), "dX": (values_on(), "nT")} | changes
    write(path, [np.broadcast_to(values, SHAPE) for values, _ in bands.values()])
    with rasterio.open(path, "r+") as file:
        for number, (kind, (_, unit)) in enumerate(bands.items(), 1):
            file.update_tags(number, Type=kind, Units=unit)
    return path


def named(path, **bands):
    write(path, [np.broadcast_to(values, SHAPE) for values in bands.values()])
    with rasterio.open(path, "r+") as file:
        file.descriptions = tuple(bands)
    return path


@pytest.mark.parametrize("layer", ["", "1", "F"])
def test_tags_give_the_anomaly_its_altitude_and_its_uncertainty(tmp_path, layer):
    field_map = open_map(tagged(tmp_path / "map.tif"), MapSettings(layer=layer))
    assert_is_the_field(field_map)
    assert (field_map.altitude_m, field_map.altitude_span_m) == (450, None)
    assert (field_map.uncertainty_nt == 6).all()


def test_names_do_too(tmp_path):
    field_map = open_map(named(tmp_path / "map.tif", tmi=values_on(), altitude_m=300, sigma=2))
    assert field_map.altitude_m == 300 and (field_map.uncertainty_nt == 2).all()


def test_a_draped_map_has_a_span_unless_the_user_states_its_altitude(tmp_path):
    path = tagged(tmp_path / "map.tif", ALT=(np.linspace(400, 500, SHAPE[1]), "m MSL"))
    draped, stated = open_map(path), open_map(path, MapSettings(altitude_m=90))
    assert (draped.altitude_m, *draped.altitude_span_m) == pytest.approx((450, 400, 500))
    assert (stated.altitude_m, stated.altitude_span_m) == (90, None)


def test_empty_bands_state_nothing(tmp_path):
    field_map = open_map(tagged(tmp_path / "map.tif", ALT=(np.nan, "m MSL"), STD=(np.nan, "nT")))
    assert field_map.altitude_m is None and field_map.uncertainty_nt is None


@pytest.mark.parametrize("unit", ["ft MSL", "m AGL"])
def test_bands_in_other_units_are_named_and_left(tmp_path, unit):
    with pytest.warns(InputWarning, match=rf"not used: 5 \(ALT {unit}\), 6 \(STD pT\)"):
        field_map = open_map(tagged(tmp_path / "map.tif", ALT=(450, unit), STD=(6000, "pT")))
    assert field_map.altitude_m is None and field_map.uncertainty_nt is None


def test_an_uncertainty_that_may_be_another_bands_is_named_and_left(tmp_path):
    path = named(tmp_path / "map.tif", tmi=values_on(), rtp=values_on(), error=3)
    with pytest.warns(InputWarning, match=r"not used: 3 \(error\)"):
        assert open_map(path, MapSettings(layer="tmi")).uncertainty_nt is None


def test_maps_at_two_altitudes_are_not_chosen_between(tmp_path):
    with pytest.raises(InputError, match="--map-layer"):
        open_map(named(tmp_path / "map.tif", alt_300m=values_on(), alt_900m=values_on()))
