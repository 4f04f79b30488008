"""Every file that a map is read from, so that no output replaces one."""

import warnings
from pathlib import Path

from qmag_nav.fieldmap.prepared import is_prepared
from qmag_nav.text import head_of

# What our own readers look for beside a map, after its whole name or in place of its suffix.
_SIDE_SUFFIXES = (".prj", ".PRJ", ".xml", ".XML", ".aux.xml")
_PACKED_SUFFIXES = (".gz", ".xz")


def map_files(path: str | Path | None) -> list[Path]:
    """The map itself, its data files, headers and side files, and the sources of a mosaic.

    Only files that exist are listed. A map that cannot be read is left for `open_map` to refuse.
    """
    if path is None:
        return []
    path = Path(path).expanduser()
    if path.is_dir():  # an ArcInfo grid or a Zarr store, if it is a map at all
        is_map = bool(_known_to_gdal(path))
        return sorted(file for file in path.rglob("*") if file.is_file()) if is_map else []
    if not path.is_file():
        return []
    if is_prepared(path):
        return [path]
    found = {path.resolve(): path}
    waiting = [path]
    while waiting:
        source = waiting.pop()
        for file in (*_known_to_gdal(source), *_side_files(source)):
            if file.is_file() and file.resolve() not in found:
                found[file.resolve()] = file
                if _is_mosaic(source):
                    waiting.append(file)
    return list(found.values())


def _side_files(path: Path) -> list[Path]:
    names = {path.name, path.stem}
    if path.suffix.lower() in _PACKED_SUFFIXES:
        names.add(Path(path.stem).stem)
    return [path.with_name(name + suffix) for name in sorted(names) for suffix in _SIDE_SUFFIXES]


def _is_mosaic(path: Path) -> bool:
    return b"<VRTDataset" in head_of(path, 1024)


def _known_to_gdal(path: Path) -> list[Path]:
    import rasterio  # a prepared map needs no GDAL

    # GDAL would scan the whole of a table to find that it has no side files.
    with warnings.catch_warnings(), rasterio.Env() as environment:
        warnings.simplefilter("ignore")
        drivers = [name for name in environment.drivers() if name != "XYZ"]
        try:
            with rasterio.io.DatasetReader(str(path.absolute()), driver=drivers) as file:
                return [Path(name) for name in file.files]
        except (rasterio.errors.RasterioError, OSError):
            return []
