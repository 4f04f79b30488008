import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.reader import joined
from qmag_nav.recordings.tables.recording import open_recording

SOUTH_WEST = [-46.9625, -7.925]  # 46°57'45", 7°55'30"


def read(folder, text, names=("latitude", "longitude"), **columns):
    (path := folder / "t.csv").write_text(text + "\n", encoding="utf-8")
    with open_recording(path, TableFormat(columns), names) as recording:
        table = joined(recording.chunks(*names))
    return np.transpose([table[name] for name in names]), recording.understood


@pytest.mark.parametrize(
    "text",
    [
        "lat,NS,lon,EW\n46.9625,S,7.925,W",
        "lat,lon,N/S,E/W\n46.9625,7.925,s,w",
        "lat,lat_dir,lon,lon_dir\n-46.9625,South,-7.925,West",
        "GPSLatitudeRef,GPSLatitude,GPSLongitudeRef,GPSLongitude\nS,46.9625,W,7.925",
        "lat,hemisphere,lon,hemisphere\n46.9625,S,7.925,W",
        "hemisphere,lat,lon\nSW,46.9625,7.925",
        "lat,lon,hemisphere\n46.9625,-7.925,S",
        "lat,dir,lon,dir\n46.9625,S,7.925,W",
        "lat,lon,ns\n-46.9625,-7.925,12",
        "lat,lon\n46.9625S,7.925 W",
        "lat;lon\nS 46,9625°;W 7,925°",
        'lat,lon\n"46°57\'45""S","7°55\'30""W"',
        "lat,lon\nS46°57'45\",W007°55'30''",
        "lat,lon\n46º 57′ 45″ S,7º 55′ 30″ W",
        "lat,lon\n-46°57.75',−7°55.5'",
        "lat,lon\n-46 57 45,-7 55.5",
        "lat,lon\n46:57:45 S,7-55-30W",
        "lat,lon\n-46d57m45s,7d55m30sW",
        "lat,lon\n46 deg 57' 45\" S,7 deg 55' 30\" W",
        "lat,lon\ndeg S,degrees_west\n46.9625,7.925",
        "lat_deg,lat_min,lat_sec,NS,lon_deg,lon_min,EW\n46,57,45,S,7,55.5,W",
        "lat,NS,lon,EW\n4657.7500,S,00755.5000,W",
        "lat,NS,lon,EW\n4657.75,S,755.5,W",
        "lat,lon\n4657.75S,00755.50W",
        "lat (degE7),NS,lon (degE7),EW\n469625000,S,79250000,W",
    ],
)
def test_every_spelling_gives_the_same_place(tmp_path, text):
    assert read(tmp_path, text)[0].tolist() == [pytest.approx(SOUTH_WEST)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("west", ["Longitude (W)", "lon_west", "Long °W", "Longitude (deg W)"])
def test_a_heading_may_name_the_hemisphere(tmp_path, west):
    text = f"lat,{west}\n1,7.925\n2,3 E"
    assert read(tmp_path, text, longitude=west)[0][:, 1].tolist() == [-7.925, 3]
    assert read(tmp_path, text[:-6], longitude=f"{west}*-1")[0][0, 1] == -7.925
    with pytest.raises(InputError, match="line 2.*negative under W"):
        read(tmp_path, f"lat,{west}\n1,-7.925", longitude=west)


@pytest.mark.filterwarnings("ignore:.*is read as deg")
@pytest.mark.parametrize("heading", ["lats", "LATITUDES", "lat_degs", "Lat N/S", "Lat (-S)"])
def test_not_every_last_s_is_the_south(tmp_path, heading):
    assert read(tmp_path, f"{heading},lon\n47,8", latitude=heading)[0].tolist() == [[47, 8]]


def test_a_log_of_nmea_fields_is_read_from_before_its_first_fix(tmp_path):
    rows = [",,,", "9999.9999,N,99999.9999,E", "5130.00,N,3.00,W", "5130.60,N,0.60,E"]
    text = "\n".join(["mag,gnss_latitude,NS,gnss_longitude,EW", *(f"5e4,{row}" for row in rows)])
    places, understood = read(tmp_path, text, ("gnss_latitude", "gnss_longitude"))
    np.testing.assert_allclose(places, [[np.nan] * 2, [np.nan] * 2, [51.5, -0.05], [51.51, 0.01]])
    assert "gnss_longitude is read with EW, NMEA's ddmm.mm" in understood.notes


def test_a_direction_of_travel_is_no_hemisphere(tmp_path):
    with pytest.warns(InputWarning, match="dir is not taken.*head it EW"):
        assert read(tmp_path, "lat,lon,dir\n47,8,E\n47,9,W")[0].tolist() == [[47, 8], [47, 9]]


def test_less_than_a_degree_keeps_its_sign(tmp_path):
    for text in ("lat,lon\n-0°30',0 30 W", "lat,lat_min,lon,lon_min\n-0,30,-0,30"):
        assert read(tmp_path, text)[0].tolist() == [[-0.5, -0.5]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("lat,lon\n7.9E,46.9N", "line 2: lat '7.9E' is not N or S"),
        ("lat,NS,lon,EW\n46,N,7,O", "is not E or W"),
        ("lat,NS,lon,EW\n46 S,N,7,E", "is not N or S"),
        ("lat,NS,lon,EW\n46,N,-7,E", "negative, and E too"),
        ("lat,NS,lon,EW\n46,N,7,W\n46,N,8,", "line 3.*has no hemisphere"),
        ("lat,NS,lon,EW\n46.1,N,7,W\n461,N,8,W", "line 3.*too large"),
        ("lat,NS,lon,EW\n4696.25,N,792.5,W", "neither degrees nor NMEA"),
        ("lat,lon\n465745N,0075530E", "too large"),
        ("lat,lon\n46°75',7", "over 60"),
        ("lat,lon\n46.5°30',7", "fraction before"),
        ("lat,lon\n4 6 5 7,7", "not an angle"),
        ("lat,lat_min,lon\n46,75,7", "from 0 to 60"),
    ],
)
def test_a_place_with_two_meanings_or_none_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


@given(st.integers(-89 * 3600, 89 * 3600), st.integers(-180 * 3600, 180 * 3600))
def test_any_place_reads_back(tmp_path_factory, north_s, east_s):
    def spelt(pattern, seconds, letters, width):
        degrees, rest = divmod(abs(seconds), 3600)
        whole = f"{degrees:0{width}}"
        return pattern.format(whole, *divmod(rest, 60), rest / 60, letters[seconds < 0])

    for headings, pattern in [
        ("lat,lon", "{0}°{1}'{2}\"{4}"),
        ("lat,lon", "{4} {0} {3:.6f}"),
        ("lat,NS,lon,EW", "{0}{3:09.6f},{4}"),
    ]:
        row = f"{spelt(pattern, north_s, 'NS', 2)},{spelt(pattern, east_s, 'EW', 3)}"
        places, _ = read(tmp_path_factory.mktemp("t"), f"{headings}\n{row}")
        expected = [north_s, east_s] if north_s or east_s else [np.nan] * 2  # no fix
        np.testing.assert_allclose(places[0] * 3600, expected, rtol=0, atol=1e-3)
