import json
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod, Transformer

from qmag_nav import InputError, InputWarning
from qmag_nav.fieldmap import local
from qmag_nav.planning.files.reading import read_polygons, read_route
from qmag_nav.planning.files.writing import write_route
from qmag_nav.planning.waypoints import Waypoints

PLACES = [(52.5, -1.25), (52.75, -1.5), (53.125, -0.75)]
XY = [[lon, lat] for lat, lon in PLACES]
UTM = np.transpose(Transformer.from_crs(4326, 32630).transform(*np.transpose(PLACES))).tolist()


def each(pattern, places=PLACES):
    return "".join(pattern.format(lat=lat, lon=lon, n=n) for n, (lat, lon) in enumerate(places))


def features(*geometries, **more):
    made = [
        {
            "type": "Feature",
            "properties": {"Name": f"L{n}"},
            "geometry": {"type": t, "coordinates": c},
        }
        for n, (t, c) in enumerate(geometries)
    ]
    return json.dumps({"type": "FeatureCollection", **more, "features": made})


def gpx(body):
    head = '<?xml version="1.0" encoding="UTF-8"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1">'
    return f"{head}{body}</gpx>"


def kml(*marks):
    body = "".join(f"<Placemark><name>Süd</name>{mark}</Placemark>" for mark in marks)
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'


def tagged(tag, places=PLACES):
    return each(f'<{tag} lat="{{lat}}" lon="{{lon}}"><name>P{{n}}</name></{tag}>', places)


PATH = f"<LineString><coordinates>\n\t{each('{lon},{lat},0 ')}\n</coordinates></LineString>"
CRS_MEMBER = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32630"}}
FORMS = {
    "bare geometry": json.dumps({"type": "LineString", "coordinates": XY}),
    "with a marker": features(("Point", [0, 50]), ("LineString", XY)),
    "leg by leg": features(("LineString", XY[:2]), ("MultiLineString", [XY[1:]])),
    "points": features(*(("Point", point) for point in XY)),
    "projected": features(("MultiLineString", [UTM]), crs=CRS_MEMBER),
    "gpx route": gpx(f"{tagged('wpt', PLACES[::-1])}<rte>{tagged('rtept')}</rte><trk/>"),
    "gpx track": gpx(
        f"<trk><trkseg>{tagged('trkpt', PLACES[:1])}</trkseg>"
        f"<trkseg>{tagged('trkpt', PLACES[1:])}</trkseg></trk>"
    ),
    "gpx waypoints": "\n" + gpx(tagged("wpt")),
    "garmin's points between": gpx(
        '<rte><rtept lat="52.5" lon="-1.25"><extensions><gpxx:RoutePointExtension>'
        f"{tagged('gpxx:rpt')}</gpxx:RoutePointExtension></extensions></rtept>"
        f"{tagged('rtept', PLACES[2:])}</rte>"
    ),
    "garmin flight plan": "<flight-plan><waypoint-table>"
    + each(
        "<waypoint><identifier>W{n}</identifier><lat>{lat}</lat><lon>{lon}</lon></waypoint>",
        PLACES[::-1],
    )
    + "</waypoint-table><route>"
    + "".join(
        f"<route-point><waypoint-identifier>W{n}</waypoint-identifier></route-point>" for n in "210"
    )
    + "</route></flight-plan>",
    "kml path": kml("<Point><coordinates>0,50</coordinates></Point>", PATH),
    "kml spaced": kml(PATH.replace(",", ", ")),
    "kml track": kml(f"<gx:Track>{each('<gx:coord>{lon} {lat} 0</gx:coord>')}</gx:Track>"),
    "csv": "latitude,longitude\n" + each("{lat},{lon}\n"),
    "csv, longitude first": "Name,Lon,Lat,Time\n" + each("Süd {n},{lon},{lat},noon\n"),
    "csv, no headings": each("{lat}, {lon}\n"),
    "csv, decimal commas": "My route\n\nLat;Long\n" + each("{lat};{lon}\n").replace(".", ","),
    "csv, commas and no headings": each("{lat};{lon}\n").replace(".", ","),
    "csv, a typeset minus": each("{lat} {lon}\n").replace("-", "−"),
    "csv, decimal commas and spaces": each("{lat} {lon}\n").replace(".", ","),
    "csv, hemispheres": "name,lat,NS,lon,EW\n" + each("A,{lat},N,{lon},W\n").replace("-", ""),
    "csv, minutes": "lat,lon\nN52°30',W1°15'\nN52°45',W1°30'\nN53°07'30\",W0°45'\n",
    "csv, x and y": "X,Y,id\n" + each("{lon},{lat},{n}\n"),
    "csv, wkt": f'WKT,id\n"MULTILINESTRING (({each("{lon} {lat},")[:-1]}))",1\n',
}


def saved(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "route").write_text(text, encoding=encoding)
    return path


def places_in(path, **options):
    route = read_route(path, **options)
    return np.c_[route.latitude, route.longitude]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_route(tmp_path, form):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")[: 4 - ("−" in FORMS[form])]:
        path = saved(tmp_path, FORMS[form].replace("\n", "\r\n"), encoding)
        assert places_in(path) == pytest.approx(np.array(PLACES), abs=1e-8)


def test_a_kmz_holds_a_route_and_polygons(tmp_path):
    ring = f"<LinearRing><coordinates>{each('{lon},{lat} ')}</coordinates></LinearRing>"
    with zipfile.ZipFile(path := tmp_path / "trip.kmz", "w") as archive:
        polygon = f"<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon>"
        archive.writestr("doc.kml", kml(polygon, PATH))
    assert places_in(path) == pytest.approx(np.array(PLACES))
    with pytest.warns(InputWarning, match="1 line.* will not avoid"):
        ((outer,),) = read_polygons(path)
    assert outer == pytest.approx(np.array([*PLACES, PLACES[0]]))


def test_a_table_takes_a_crs_other_headings_and_feet(tmp_path):
    path = saved(tmp_path, "Ost,Nord,altitude (ft)\n" + "".join(f"{x},{y},1000\n" for x, y in UTM))
    options = {"crs": "EPSG:32630", "columns": {"x_m": "Ost", "y_m": "Nord"}}
    assert places_in(path, **options) == pytest.approx(np.array(PLACES))
    assert read_route(path, **options).altitude_m == pytest.approx(304.8)


def test_of_lines_that_do_not_meet_one_must_be_chosen(tmp_path):
    path = saved(tmp_path, features(("LineString", [[0, 50], [1, 50]]), ("LineString", XY)))
    with pytest.raises(InputError, match=r"--route-name from 1 \('L0'\), 2 \('L1'\)"):
        read_route(path)
    for name in ("l1", "2"):
        assert places_in(path, name=name) == pytest.approx(np.array(PLACES))
    with pytest.raises(InputError, match="has no line 'x'"):
        read_route(path, name="x")


def test_what_is_left_out_is_warned_of(tmp_path):
    with pytest.warns(InputWarning, match="no place on line 3"):
        assert len(places_in(saved(tmp_path, "lat,lon\n1,2\n,3\n4,5\n"))) == 2
    track = f"<trk><name>Flown</name>{tagged('trkpt', PLACES[1:])}</trk>"
    path = saved(tmp_path, gpx(f"<rte>{tagged('rtept')}</rte>{track}"))
    with pytest.warns(InputWarning, match="the route is used"):
        assert len(places_in(path)) == 3
    assert len(places_in(path, name="Flown")) == 2


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("lat,lon\n1,2\n1,2\n", "two different places"),
        ("lat,lon\n1,2\n120,30\n", "line 3: 120, 30 is not a place"),
        ("lat,lon\n1,2\nnorth,3\n", "line 3"),
        ("1,47.0,8.0\n2,47.1,8.1\n", "may number the rows.*n,latitude,longitude"),
        ("a,b\n1,2\n3,4\n", "no column for latitude"),
        ("x,y\n500000,5800000\n510000,5800000\n", "--route-crs"),
        (features(("LineString", [[1, 95], [2, 3]])), "longitude first"),
        (features(("LineString", [[1, None], [2, 3]])), "longitude first"),
        (features(("LineString", [1, 2])), "not valid GeoJSON"),
        (features(("Polygon", [XY])), "holds no line"),
        (features(("MultiLineString", [XY, XY])), "join them"),
        (FORMS["bare geometry"][:-5], "not GeoJSON"),
        (FORMS["gpx route"][:-9], "saved whole"),
        (gpx('<wpt lat="52,5" lon="1"/>'), "decimal degrees"),
        ("<html/>", "not GPX or KML"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx/>', "entities"),
    ],
)
def test_a_bad_file_is_refused_by_its_cause(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read_route(saved(tmp_path, text))


def test_a_local_map_takes_metres_alone(tmp_path):
    for text in ("x,y\n1,2\n4,6\n", "1,2\n4,6\n", features(("LineString", [[1, 2], [4, 6]]))):
        assert read_route(saved(tmp_path, text), is_local=True).length_m == pytest.approx(5)
    for form in ("csv", "gpx route", "projected"):
        with pytest.raises(InputError, match="local"):
            read_route(saved(tmp_path, FORMS[form]), is_local=True)


def metres_in(path):
    route = read_route(path, is_local=True)
    return np.transpose(local.FRAME.to_map(route.latitude, route.longitude))


@pytest.mark.parametrize("size", [99.9, -99.9, 999, 9999])
def test_a_typed_corner_is_no_null_mark(tmp_path, size):
    corners = [(0, 0), (size, 0), (size, 5), (0, 5)]
    path = saved(tmp_path, "x_m,y_m\n" + each("{lat},{lon}\n", corners))
    assert metres_in(path) == pytest.approx(np.array(corners), abs=1e-4)


def test_a_typed_longitude_or_altitude_is_no_null_mark(tmp_path):
    route = read_route(saved(tmp_path, "lat,lon,alt\n40,-74,300\n38,-99.9,9999\n41,-74,-9999\n"))
    assert route.longitude == pytest.approx([-74, -99.9, -74])
    np.testing.assert_array_equal(route.altitude_m, [300, 9999, np.nan])


@pytest.mark.parametrize(
    "text",
    [
        "0,5 1\n2 3,5\n",
        "0,5, 1\n2, 3,5\n",
        "0,5, 1\n2, 3.5\n",
        "0,5\t1\n2\t3,5\n",
        "x y\n0,5 1\n2 3,5\n",
        'x,y\n"0,5",1\n2,"3,5"\n',
        "n,x_m,y_m\n1,0.5,1\n2,2,3.5\n",
    ],
)
def test_a_decimal_comma_is_not_split(tmp_path, text):
    assert metres_in(saved(tmp_path, text)) == pytest.approx(np.array([[0.5, 1], [2, 3.5]]))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2,1\n2,4,1\n3,4,4\n", "may number the rows"),
        ("0 2.5 1\n1 4 1\n", "may number the rows"),
        ("11;2;1\n12;4;1\n14;4;4\n", "may number the rows"),
        ("0,5,1\n2,3\n", "decimal mark"),
        ("0,5 1\n2,3\n", "decimal mark"),
        ("x,y,z\n0,5,1\n2,3\n", "decimal mark"),
        ("x,y\n0,5,1\n2,3,5\n", "decimal commas"),
    ],
)
def test_typed_rows_with_two_meanings_are_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read_route(saved(tmp_path, text), is_local=True)


def test_a_third_bare_column_is_the_altitude(tmp_path):
    route = read_route(saved(tmp_path, "47,8,500\n48,8,600\n49,8,700\n"))
    assert (route.latitude.tolist(), route.altitude_m.tolist()) == ([47, 48, 49], [500, 600, 700])


@pytest.mark.parametrize(
    "shape",
    [
        "<LineString>{}<coordinates>8,47,900 8.02,47.02,900</coordinates></LineString>",
        "<gx:Track>{}<gx:coord>8 47 900</gx:coord><gx:coord>8.02 47.02 900</gx:coord></gx:Track>",
    ],
)
def test_only_absolute_heights_in_kml_are_altitudes(tmp_path, shape):
    def altitudes_m(tag, mode):
        text = kml(shape.format(f"<{tag}>{mode}</{tag}>" * bool(mode)))
        return read_route(saved(tmp_path, text)).altitude_m

    assert altitudes_m("altitudeMode", "absolute").tolist() == [900, 900]
    for tag, mode in [("altitudeMode", "relativeToGround"), ("gx:altitudeMode", "clampToSeaFloor")]:
        with pytest.warns(InputWarning, match=f"{mode}.*--altitude-m"):
            assert np.isnan(altitudes_m(tag, mode)).all()
    with pytest.warns(InputWarning, match="clampToGround"):
        assert np.isnan(altitudes_m("", "")).all()


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(st.integers(-70, 70), st.integers(150, 210)), min_size=2, max_size=6, unique=True
    ),
    st.sampled_from([".geojson", ".GPX", ".csv", ".plan", ".waypoints"]),
)
def test_a_written_route_reads_back_with_its_length(tmp_path_factory, places, suffix):
    latitude, longitude = np.transpose(places)
    path = tmp_path_factory.getbasetemp() / f"route{suffix}"
    write_route(path, Waypoints(latitude, longitude, 1200))
    route = read_route(path)
    assert route.length_m == pytest.approx(Geod(ellps="WGS84").line_length(longitude, latitude))
    assert np.all(route.altitude_m == 1200)
    assert (route.latitude[-1], route.longitude[-1] % 360) == places[-1]


def test_geojson_is_cut_at_the_antimeridian(tmp_path):
    write_route(path := tmp_path / "route.geojson", Waypoints([-1, 1], [179, -179]))
    assert json.loads(path.read_text())["features"][0]["geometry"] == {
        "type": "MultiLineString",
        "coordinates": [[[179, -1], [180, 0]], [[-180, 0], [-179, 1]]],
    }
