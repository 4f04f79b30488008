import gzip
import shutil

import pytest
import rasterio.shutil
from map_files import assert_is_the_field, transform_about, write

from qmag_nav.fieldmap.map_files import map_files
from qmag_nav.fieldmap.opening import open_map

UTM = "EPSG:32614"


@pytest.fixture
def folder(tmp_path):
    write(tmp_path / "source.tif", None, UTM, transform_about(UTM, (40, -100), (900, 0), (0, -900)))
    (tmp_path / "grid").mkdir()
    return tmp_path / "grid"


def convert(folder, driver, name, **options):
    rasterio.shutil.copy(folder.parent / "source.tif", folder / name, driver=driver, **options)
    return folder / name


@pytest.mark.parametrize(
    ("driver", "name", "options"),
    [
        ("ERS", "site.ers", {}),
        ("ENVI", "site.img", {}),
        ("EHdr", "site.bil", {}),
        ("SAGA", "site.sdat", {}),
        ("AAIGrid", "site.asc", {}),
        ("GTiff", "site.tif", {"profile": "baseline"}),
    ],
)
def test_no_output_replaces_any_file_of_a_grid(cli, folder, driver, name, options):
    path = convert(folder, driver, name, **options)
    before = {file: file.read_bytes() for file in folder.iterdir()}
    assert len(before) > 1
    (folder / "site.csv").write_text("a log of the same name")
    assert set(map_files(path)) == set(before)
    for file, content in before.items():
        assert "also an input" in cli("map", "prepare", path, "--out", file).err
        assert file.read_bytes() == content


def test_a_mosaic_lists_the_files_of_its_sources(folder):
    rasterio.shutil.copy(convert(folder, "ERS", "site.ers"), folder / "all.vrt", driver="VRT")
    assert_is_the_field(open_map(folder / "all.vrt"))
    assert set(map_files(folder / "all.vrt")) == set(folder.iterdir())


def test_side_files_of_maps_that_gdal_does_not_read(folder):
    path = convert(folder, "AAIGrid", "site.asc")
    (folder / "site.asc.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert folder / "site.prj" in map_files(folder / "site.asc.gz")
    table = convert(folder, "XYZ", "table.xyz")
    shutil.copy(folder / "site.prj", folder / "table.prj")
    assert {table, folder / "table.prj"} <= set(map_files(table))


def test_what_is_no_map_lists_only_itself(folder):
    (folder / "junk.tif").write_bytes(b"\0junk")
    assert map_files(folder / "junk.tif") == [folder / "junk.tif"]
    assert map_files(folder / "absent.tif") == map_files(None) == map_files(folder) == []
