"""Maps inside zip, gzip and xz files, unpacked with their side files into a scratch folder."""

import re
import shutil
import zipfile
from pathlib import Path, PurePosixPath

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.formats.raster import choose_layer
from qmag_nav.text import DAMAGE, open_bytes

_MOST_UNPACKED_BYTES = 4 << 30
_GRIDS = {
    *(".tif", ".tiff", ".nc", ".nc4", ".grd", ".gxf", ".asc", ".ers", ".img", ".bil", ".flt"),
    *(".h5", ".hdf5", ".mat", ".xyz", ".sdat", ".gpkg", ".qmap", ".zmap", ".zmp", ".bsq"),
}
# A suffix of one rank is taken only where the zip holds none of the ranks before it.
_RANKS = (_GRIDS, {".csv", ".txt", ".dat", ".tsv", ".gz", ".xz", ".zip"}, {".png", ".jpg"})
_PAPERWORK = re.compile(r"read_?me|licen[cs]e|metadata", re.IGNORECASE)


def unzip(path: Path, name: str, layer: str, folder: Path) -> tuple[Path, str]:
    """The unpacked map, and what is left of `layer` to choose inside it ("FILE:LAYER")."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = {
                PurePosixPath(member.filename): member
                for member in archive.infolist()
                if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
            }
            chosen, layer = _choose_member(list(members), layer, name)
            is_folder = chosen.name.lower() == "hdr.adf"  # an ArcInfo grid
            beside = [
                member
                for other, member in members.items()
                if other.parent == chosen.parent
                and (is_folder or other.name.lower().startswith(chosen.stem.lower()))
            ]
            if sum(member.file_size for member in beside) > _MOST_UNPACKED_BYTES:
                raise _too_big(name)
            unpacked = {member.filename: archive.extract(member, folder) for member in beside}
    except (zipfile.BadZipFile, *DAMAGE) as error:
        raise InputError(f"{name} is a damaged or unfinished zip; download it again.") from error
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"{name} has a password or an unusual compression; unzip it yourself."
        ) from error
    return Path(unpacked[members[chosen].filename]), layer


def _choose_member(files: list[PurePosixPath], layer: str, name: str) -> tuple[PurePosixPath, str]:
    wanted, _, inner = layer.partition(":")
    for file in files:
        if wanted.lower() in (str(file).lower(), file.name.lower()):
            return file, inner
    files = [file for file in files if not _PAPERWORK.search(file.name)]
    ranked = (
        [file for file in files if file.suffix.lower() in rank or file.name.lower() == "hdr.adf"]
        for rank in _RANKS
    )
    maps = next(filter(None, ranked), [])
    if not maps:
        raise InputError(
            f"{name} holds no file that looks like a map; name one with --map-layer (map.layer)."
        )
    if len(maps) == 1:
        return maps[0], layer
    return maps[choose_layer([str(file) for file in maps], wanted, name, "map")], inner


def decompress(path: Path, name: str, folder: Path) -> Path:
    """Unpack a gzip or xz file."""
    target = folder / (path.stem if path.suffix.lower() in (".gz", ".xz") else path.name)
    try:
        with open_bytes(path) as source, target.open("wb") as out:
            while block := source.read(1 << 20):
                if out.write(block) and out.tell() > _MOST_UNPACKED_BYTES:
                    raise _too_big(name)
    except DAMAGE as error:
        raise InputError(f"{name} is damaged or cut short; download it again.") from error
    copy_side_files(path.with_name(target.name), folder)
    return target


def copy_side_files(path: Path, folder: Path) -> None:
    """Copy the files that hold the CRS of `path`."""
    for sidecar in (path.with_suffix(".prj"), Path(f"{path}.xml"), Path(f"{path}.aux.xml")):
        if sidecar.is_file():
            shutil.copyfile(sidecar, folder / sidecar.name)


def _too_big(name: str) -> InputError:
    return InputError(
        f"{name} unpacks to more than {_MOST_UNPACKED_BYTES >> 30} GB; unpack it yourself, then "
        "clip it with --box."
    )
