import gzip
import struct
import zipfile

import h5py
import numpy as np
import pytest
import rasterio.shutil
from affine import Affine
from map_files import assert_is_the_field, nodes, transform_about, values_on, write
from scipy.io import netcdf_file

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap.opening import MapSettings, open_map

pytestmark = pytest.mark.filterwarnings("error::qmag_nav.errors.InputWarning")
UTM, WGS84 = "EPSG:32614", MapSettings(crs="EPSG:4326")


def converted(tmp_path, driver, name):
    transform = transform_about(UTM, (40, -100), (900, 0), (0, -900))
    source = write(tmp_path / "source.tif", None, UTM, transform)
    (tmp_path / "out").mkdir()
    rasterio.shutil.copy(source, tmp_path / "out" / name, driver=driver)
    return tmp_path / "out" / name


@pytest.mark.parametrize(
    ("driver", "name"),
    [
        ("netCDF", "a.nc"),
        ("AAIGrid", "a.asc"),
        ("AAIGrid", "a.txt"),
        ("ERS", "a.ers"),
        ("GSBG", "a.grd"),
    ],
)
def test_gdals_formats_open_plain_and_zipped(tmp_path, driver, name):
    path = converted(tmp_path, driver, name)
    assert_is_the_field(open_map(path))
    with zipfile.ZipFile(tmp_path / "download.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in path.parent.iterdir():
            archive.write(file, f"survey/data/{file.name}")
        for other in ("README.txt", f"__MACOSX/._{name}", "survey/preview.png", "metadata.xml"):
            archive.writestr(other, "not a map")
    assert_is_the_field(open_map(tmp_path / "download.zip"))
    assert {file.name for file in tmp_path.iterdir()} == {"download.zip", "out", "source.tif"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_esri_ascii_as_windows_saves_it_and_gzipped(tmp_path, encoding):
    path = converted(tmp_path, "AAIGrid", "a.asc")
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert_is_the_field(open_map(path))
    path.with_suffix(".asc.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert_is_the_field(open_map(path.with_suffix(".asc.gz")))


def test_a_zip_of_several_maps(tmp_path):
    with zipfile.ZipFile(tmp_path / "maps.zip", "w") as archive:
        archive.write(write(tmp_path / "1.tif"), "Mag.tif")
        archive.write(write(tmp_path / "2.tif", -values_on()), "Mag_RTP.tif")
    with pytest.warns(InputWarning, match=r"Mag\.tif is taken"):
        assert_is_the_field(open_map(tmp_path / "maps.zip"))
    assert_is_the_field(open_map(tmp_path / "maps.zip", MapSettings(layer="mag.tif")))
    with pytest.raises(InputError, match=r"one of: Mag\.tif, Mag_RTP\.tif"):
        open_map(tmp_path / "maps.zip", MapSettings(layer="gravity"))


def write_netcdf(path, variables, dimensions=("lat", "lon"), *, shift=0):
    x, y = nodes()
    with netcdf_file(path, "w") as file:
        for name, axis, unit in (("lon", x[0] + shift, "east"), ("lat", y[::-1, 0], "north")):
            file.createDimension(name, axis.size)
            variable = file.createVariable(name, "d", (name,))
            variable[:], variable.units = axis, f"degrees_{unit}"
        for name, values in variables.items():
            variable = file.createVariable(name, "h", dimensions)
            stored = np.rint(values[::-1] * 100)
            variable[:] = stored if dimensions[0] == "lat" else stored.T
            variable.scale_factor = 0.01
    return path


@pytest.mark.parametrize("dimensions", [("lat", "lon"), ("lon", "lat")])
@pytest.mark.parametrize("shift", [0, 360])
def test_packed_netcdf_with_bare_degrees(tmp_path, dimensions, shift):
    path = write_netcdf(tmp_path / "a.nc", {"z": values_on()}, dimensions, shift=shift)
    with pytest.warns(InputWarning, match="taken as WGS84"):
        assert_is_the_field(open_map(path))


def test_one_of_several_variables_must_be_named(tmp_path):
    path = write_netcdf(tmp_path / "a.nc", {"a": -values_on(), "b": values_on()})
    with pytest.raises(InputError, match=r"variable \(a, b\).*--map-layer"):
        open_map(path, WGS84)
    assert_is_the_field(open_map(path, MapSettings(crs="EPSG:4326", layer="b")))


def turned_south_up(degrees):
    """A UTM grid whose first node is at the bottom left, that node, and the values."""
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    transform = transform_about(UTM, (40, -100), (800 * c, 800 * s), (-1000 * s, 1000 * c))
    return [axis[0, 0] for axis in nodes(transform)], values_on(UTM, transform)


@pytest.mark.parametrize(("rotation", "sense"), [(0, 1), (25, 1), (25, -2), (0, 3), (-40, -4)])
def test_gxf_with_rotation_sense_and_scale(tmp_path, rotation, sense):
    (x, y), values = turned_south_up(rotation)
    values = values[:: -1 if sense in (-2, 3) else 1, :: -1 if sense in (3, -4) else 1]
    header = {"POINTS": 60, "ROWS": 40, "PTSEPARATION": 800, "RWSEPARATION": 1000, "SENSE": sense}
    header |= {"XORIGIN": x, "YORIGIN": y, "ROTATION": rotation, "TRANSFORM": "0.5 10"}
    lines = [" ".join(f"{v:.3f}" for v in row) for row in ((values - 10) * 2).reshape(-1, 6)]
    text = "".join(f"#{key}\n{value}\n" for key, value in header.items())
    (tmp_path / "a.gxf").write_text(text + "#GRID\n" + "\n".join(lines) + "\n")
    assert_is_the_field(open_map(tmp_path / "a.gxf", MapSettings(crs=UTM)))


@pytest.mark.parametrize(("order", "rotation"), [(1, 0), (1, 30), (-1, -20)])
def test_geosoft_grids_of_scaled_integers(tmp_path, order, rotation):
    origin, values = turned_south_up(rotation)
    stored = np.rint((values - 5) * 100).astype("<i2")
    stored[0, 0] = -32767
    stored = stored if order == 1 else stored.T
    spacing = (800, 1000)[::order]
    header = struct.pack(
        "<5i7d", 2, 1, *stored.shape[::-1], order, *spacing, *origin, rotation, 5, 100
    )
    (tmp_path / "a.grd").write_bytes(header.ljust(512, b"\0") + stored.tobytes())
    with pytest.raises(InputError, match="--map-crs"):
        open_map(tmp_path / "a.grd")
    field_map = open_map(tmp_path / "a.grd", MapSettings(crs=UTM))
    assert_is_the_field(field_map)
    assert np.isnan(field_map.anomaly_nt).sum() == 1


def write_magnav(path, shape=(40, 60), **members):
    transform = Affine(0.01, 0, -100.2, 0, 0.01, 39.8)
    x, y = nodes(transform, shape)
    members = {"map": lambda values: values.T, "alt": lambda values: 305.0, **members}
    with h5py.File(path, "w") as file:
        file.update(xx=x[0], yy=y[:, 0])
        file.update({key: make(values_on(4326, transform, shape)) for key, make in members.items()})
    return path


@pytest.mark.parametrize("layout", [{}, {"shape": (40, 40)}, {"map": lambda values: values}])
def test_magnav_as_julia_and_python_write_it(tmp_path, layout):
    field_map = open_map(write_magnav(tmp_path / "a.h5", **layout))
    assert_is_the_field(field_map)
    assert field_map.altitude_m == 305


def test_magnav_gaps_drapes_and_levels(tmp_path):
    gaps = open_map(write_magnav(tmp_path / "a.h5", mask=lambda v: (v.T > 0).astype("i1")))
    zeros = open_map(write_magnav(tmp_path / "b.h5", map=lambda v: np.maximum(v.T, 0)))
    assert np.isnan(gaps.anomaly_nt).any()
    np.testing.assert_array_equal(gaps.anomaly_nt, zeros.anomaly_nt)
    draped = open_map(write_magnav(tmp_path / "c.h5", alt=lambda v: np.where(v.T > 0, 500, 300)))
    assert draped.altitude_span_m == (300, 500)
    assert open_map(write_magnav(tmp_path / "d.h5", alt=lambda v: -1)).altitude_m is None
    levels = write_magnav(tmp_path / "e.h5", map=lambda v: [v.T, v.T / 2], alt=lambda v: [90, 700])
    assert_is_the_field(open_map(levels))
    assert open_map(levels, MapSettings(layer="700")).altitude_m == 700


@pytest.mark.parametrize("order", [("y", "x"), ("x", "y")])
def test_projected_netcdf4_in_either_order_of_axes(tmp_path, order):
    transform = transform_about(UTM, (40, -100), (900, 0), (0, -700))
    x, y = nodes(transform)
    values = values_on(UTM, transform)
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.update(x=x[0], y=y[:, 0], crs=0, mag=values if order[0] == "y" else values.T)
        for axis, name in enumerate(order):
            file[name].make_scale(name)
            file[name].attrs["standard_name"] = np.bytes_(f"projection_{name}_coordinate")
            file["mag"].dims[axis].attach_scale(file[name])
        file["crs"].attrs["crs_wkt"] = np.bytes_(rasterio.CRS.from_string(UTM).to_wkt())
        file["mag"].attrs["grid_mapping"] = np.bytes_("crs")
    assert_is_the_field(open_map(tmp_path / "a.nc"))


@pytest.mark.parametrize("northward", [1, -1])
def test_netcdf_with_coordinates_rounded_to_float32(tmp_path, northward):
    transform = Affine(1 / 1200, 0, 259, 0, northward / 1200, 40 - northward * 0.01)
    x, y = nodes(transform, (24, 3000))
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for name, axis in (("lat", y[:, 0]), ("lon", x[0])):
            file.createDimension(name, axis.size)
            file.createVariable(name, "f", (name,))[:] = axis
        file.createVariable("z", "f", ("lat", "lon"))[:] = values_on(4326, transform, x.shape)
    assert_is_the_field(open_map(tmp_path / "a.nc", WGS84), ([39.991, 40.008], [-100.7, -99]))


def test_files_cut_short_are_refused_where_gdal_would_invent_values(tmp_path):
    header = "#POINTS\n5\n#ROWS\n2\n#PTSEPARATION\n0.5\n"
    (tmp_path / "plain.gxf").write_text(header + "#GRID\n1 2 3 4 5\n6 7 8 9 10\n")
    (tmp_path / "packed.gxf").write_text(header + '#GTYPE\n2\n#GRID\n""%)%&%(\n%&%(%)%*%+\n')
    write_netcdf(tmp_path / "classic.nc", {"z": values_on()})
    assert open_map(tmp_path / "packed.gxf", WGS84).anomaly_nt[1].tolist() == [1, 1, 1, 1, 3]
    for path in list(tmp_path.iterdir()):
        open_map(path, WGS84)
        path.write_bytes(path.read_bytes()[:-6])
        with pytest.raises(InputError, match="cut short"):
            open_map(path, WGS84)


@pytest.mark.parametrize("lost_bytes", [1, 60, 4000])
@pytest.mark.parametrize(
    ("driver", "name", "data"),
    [
        ("ERS", "a.ers", "a"),
        ("ENVI", "a.dat", "a.dat"),
        ("EHdr", "a.bil", "a.bil"),
        ("RRASTER", "a.grd", "a.gri"),
        ("RST", "a.rst", "a.rst"),
        ("GTiff", "a.tif", "a.tif"),
    ],
)
def test_a_bare_array_cut_short_is_refused(tmp_path, driver, name, data, lost_bytes):
    path = converted(tmp_path, driver, name)
    assert_is_the_field(open_map(path))
    path.with_name(data).write_bytes(path.with_name(data).read_bytes()[:-lost_bytes])
    with pytest.raises(InputError, match="cut short"):
        open_map(path)


def test_a_header_without_its_data_is_named(tmp_path):
    path = converted(tmp_path, "ERS", "a.ers")
    path.with_suffix("").unlink()
    with pytest.raises(InputError, match="keep its data file"):
        open_map(path)


def test_a_bare_array_that_starts_with_gaps_is_not_taken_for_text(tmp_path):
    transform, shape = Affine(0.0002, 0, -100.3, 0, -0.01, 40.2), (40, 9000)
    values, lowest = values_on(4326, transform, shape), float(np.finfo("f4").min)
    values[0] = lowest
    path = write(tmp_path / "a.dat", values, transform=transform, driver="ENVI", nodata=lowest)
    assert_is_the_field(open_map(path))
