"""ZMap, GXF, ESRI, GRASS and Surfer text, written without GDAL as their makers do."""

import gzip

import numpy as np
import pytest
import rasterio.shutil
from map_files import assert_is_the_field, nodes, transform_about, values_on, write

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap.opening import MapSettings, open_map

pytestmark = pytest.mark.filterwarnings("error::qmag_nav.errors.InputWarning")
UTM = "EPSG:32614"
IN_UTM = MapSettings(crs=UTM)
TRANSFORM = transform_about(UTM, (40, -100), (900, 0), (0, -700))
X, Y = nodes(TRANSFORM)
VALUES = values_on(UTM, TRANSFORM)


def zmap(form="{:15.6f}", null="1E+30, ", gap=1e30, per_line=5, rim=0.0, comments="!\n! Grid\n"):
    values = VALUES.copy()
    values[0, 1] = np.nan
    limits = X.min() - 900 * rim, X.max() + 900 * rim, Y.min() - 700 * rim, Y.max() + 700 * rim
    width = len(form.format(1.0))
    lines = [f"{comments}@Grid HEADER, GRID, {per_line}", f"{width}, {null}, 3, 1"]
    lines += ["40, 60, " + ", ".join(f"{limit:.6f}" for limit in limits), "0., 0., 0.", "@"]
    for column in values.T:
        cells = [f"{gap:>{width}}" if np.isnan(v) else form.format(v) for v in column]
        lines += ["".join(cells[i : i + per_line]) for i in range(0, len(cells), per_line)]
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("name", ["grid.dat", "grid.txt", "grid.zmap", "grid"])
@pytest.mark.parametrize(
    "text",
    [
        zmap(),
        zmap(form="{:8.3f}", null="-999.25, ", gap=-999.25, per_line=7),
        zmap(null=", NULL", gap="NULL"),
        zmap(null=", -99999.0", gap="-99999.00"),
        zmap(comments="! history\n" * 900).replace("@\n", "@\n+ Grid data starts after this\n"),
    ],
    ids=["plain", "touching", "null-word", "null-number-as-word", "comments"],
)
def test_zmap_has_nodes_at_its_limits_whatever_its_name(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    field_map = open_map(tmp_path / name, IN_UTM)
    assert_is_the_field(field_map)
    assert tuple(field_map.grid.transform) == pytest.approx(tuple(TRANSFORM), abs=1e-3)
    assert np.argwhere(np.isnan(field_map.anomaly_nt)).tolist() == [[0, 1]]


def test_zmap_as_windows_saves_it_and_gzipped(tmp_path):
    (tmp_path / "a.dat.gz").write_bytes(
        gzip.compress(zmap().replace("\n", " \r\n").encode("utf-16"))
    )
    assert_is_the_field(open_map(tmp_path / "a.dat.gz", IN_UTM))


@pytest.mark.parametrize("cell_m", [900, 876.54321])
def test_zmap_by_gdal_has_edges_at_its_limits(tmp_path, cell_m):
    transform = transform_about(UTM, (40, -100), (cell_m, 0), (0, -cell_m))
    rasterio.shutil.copy(
        write(tmp_path / "a.tif", None, UTM, transform), tmp_path / "a.dat", "ZMap"
    )
    assert_is_the_field(open_map(tmp_path / "a.dat", IN_UTM))


def test_zmap_by_another_with_edges_at_its_limits_is_warned_of(tmp_path):
    (tmp_path / "a.dat").write_text(zmap(rim=0.5))
    with pytest.warns(InputWarning, match="edges of cells of 900"):
        assert_is_the_field(open_map(tmp_path / "a.dat", IN_UTM))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (zmap()[:-200], "cut short"),
        (zmap()[:-6], "cut short"),
        (zmap() + "1.0\n", "more values"),
        (zmap() + "the end\n", "not numbers"),
        (zmap().replace("40, 60,", "40,"), "header"),
        (zmap(form="{:15.0f}", null="-9999, ", gap=-9999), "decimal points"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_zmap_faults_are_named(tmp_path, text, words):
    (tmp_path / "a.dat").write_text(text)
    with pytest.raises(InputError, match=words):
        open_map(tmp_path / "a.dat", IN_UTM)


def write_gxf(path, metres=1.0, per_nt=1.0, **entries):
    lengths = {"PTSEPARATION": 900, "RWSEPARATION": 700, "XORIGIN": X.min(), "YORIGIN": Y.min()}
    header = {"POINTS": 60, "ROWS": 40} | {key: m / metres for key, m in lengths.items()} | entries
    lines = [" ".join(f"{v:.7g}" for v in row) for row in (VALUES[::-1] * per_nt).reshape(-1, 5)]
    text = "".join(f"#{key}\n{value}\n" for key, value in header.items())
    path.write_text(text + "#GRID\n" + "\n".join(lines) + "\n")
    return path


LENGTHS = [("km,1000", 1000), ('"ftUS", 0.3048006096012', 1200 / 3937), ("m,1", 1), ("km", 1000)]


@pytest.mark.parametrize(("unit", "metres"), LENGTHS)
@pytest.mark.parametrize("crs", [UTM, "+proj=utm +zone=14 +datum=WGS84 +units=km"])
def test_gxf_lengths_are_converted_to_those_of_the_crs(tmp_path, unit, metres, crs):
    path = write_gxf(tmp_path / "a.gxf", metres, UNIT_LENGTH=unit)
    assert_is_the_field(open_map(path, MapSettings(crs=crs)))


@pytest.mark.parametrize(("unit", "metres"), LENGTHS[:3])
@pytest.mark.parametrize("is_in_metres", [True, False])
def test_gxf_with_a_false_origin_in_either_unit(tmp_path, unit, metres, is_in_metres):
    projection = (
        '"WGS 84 / UTM zone 14N"\n"WGS 84",6378137,0.0818191908426215,0\n'
        f'"Transverse Mercator",0,-99,0.9996,{500_000 / (1 if is_in_metres else metres)},0'
    )
    path = write_gxf(tmp_path / "a.gxf", metres, UNIT_LENGTH=unit, MAP_PROJECTION=projection)
    assert_is_the_field(open_map(path))


@pytest.mark.parametrize(
    ("entry", "per_nt"),
    [
        ({"TRANSFORM": '1,0,"pT"'}, 1000),
        ({"TRANSFORM": "0.001 0 uT"}, 1),
        ({"transform": '2, 0, "nano tesla"'}, 0.5),
        ({"TRANSFORM": '1,0,""'}, 1),
    ],
)
def test_gxf_values_are_in_the_unit_of_the_transform(tmp_path, entry, per_nt):
    assert_is_the_field(open_map(write_gxf(tmp_path / "a.gxf", 1, per_nt, **entry), IN_UTM))


@pytest.mark.parametrize(
    ("entry", "words"), [({"TRANSFORM": "1,0,mGal"}, "mGal"), ({"UNIT_LENGTH": "rod"}, "km,1000")]
)
def test_gxf_units_that_cannot_be_used_are_refused(tmp_path, entry, words):
    with pytest.raises(InputError, match=words):
        open_map(write_gxf(tmp_path / "a.gxf", **entry), IN_UTM)


HEADERS = {
    "a.asc": "ncols 3\nnrows 2\nxllcorner 5e5\nyllcorner 4e6\ncellsize 50\nNODATA_value -9999\n",
    "a.txt": "north: 4000100\nsouth: 4000000\neast: 500150\nwest: 500000\nrows: 2\ncols: 3\n",
    "a.grd": "DSAA\n3 2\n500000 500100\n4000000 4000050\n-9 9\n",
    "a.gxf": "#POINTS\n3\n#ROWS\n2\n#XORIGIN\n500000\n#YORIGIN\n4000000\n#GRID\n",
}


@pytest.mark.parametrize("name", HEADERS)
def test_spaces_round_the_lines_do_not_count(tmp_path, name):
    text = HEADERS[name] + "1.5 -2.5 3\n4 5 6\n"
    for form in ("{}  \n", "  {}\n"):
        (tmp_path / name).write_text("".join(map(form.format, text.splitlines())))
        assert sorted(open_map(tmp_path / name, IN_UTM).anomaly_nt.flat) == [-2.5, 1.5, 3, 4, 5, 6]


@pytest.mark.parametrize("name", HEADERS)
@pytest.mark.parametrize(
    ("cell", "words"),
    [("#VALUE!", "Line .*VALUE"), ("−5", "Line"), ("5D+01", "Line"), ("", "lost"), ("5 5", "many")],
)
def test_a_spoilt_value_is_never_read_as_another(tmp_path, name, cell, words):
    (tmp_path / name).write_text(f"{HEADERS[name]}1.5 -2.5 3\n4 {cell} 6\n", encoding="utf-8")
    with pytest.raises(InputError, match=words):
        open_map(tmp_path / name, IN_UTM)


@pytest.mark.parametrize(
    ("name", "before", "gap"),
    [("a.asc", "", "nan"), ("a.txt", "", "*"), ("a.gxf", "#DUMMY\n*\n", "*")],
)
def test_a_word_that_marks_a_gap_is_a_gap(tmp_path, name, before, gap):
    (tmp_path / name).write_text(f"{before}{HEADERS[name]}1 2 3\n4 {gap} 6\n")
    values = open_map(tmp_path / name, IN_UTM).anomaly_nt
    assert sorted(values[np.isfinite(values)]) == [1, 2, 3, 4, 6]
