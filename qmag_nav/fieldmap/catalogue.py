"""The catalogue of public maps, and their download into the user's cache."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar
from xml.etree import ElementTree

import pooch
import requests
import yaml

from qmag_nav.errors import InputError
from qmag_nav.resources import shipped_file
from qmag_nav.settings import Settings, setting
from qmag_nav.storage import atomic_path, cache_folder
from qmag_nav.text import head_of, open_text

_TIMEOUT_S = 30
_CHUNK_BYTES = 1 << 16


@dataclass(frozen=True)
class Entry(Settings):
    """One map of a catalogue."""

    section: ClassVar[str] = "catalogue"

    url: str = setting("", "Where to download it.")
    file: str = setting("", "The name to keep it under.")
    title: str = setting("", "What it is.")
    credit: str = setting("", "Whom to credit.")
    note: str = setting("", "What a user should know.")
    sha256: str = setting("", "The checksum, where known.")
    size_mb: float = setting(math.nan, "The size of the download.", unit="MB", minimum=0)
    crs: str = setting("", "The CRS, if the file states none.")
    nodata: float = setting(math.nan, "The mark of a gap, if the file states none.")
    altitude_m: float = setting(math.nan, "The altitude, if the file states none.", unit="m")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.url.startswith(("http://", "https://")):
            raise InputError(f"A catalogue entry needs an http or https url, not {self.url!r}.")
        if not re.fullmatch(r"\w[\w .+()-]*", self.file):
            raise InputError(f"A catalogue entry needs a plain name as file, not {self.file!r}.")

    def path(self, folder: Path | None = None) -> Path:
        return (folder or cache_folder() / "maps") / self.file


def read_catalogue(path: Path | None = None) -> dict[str, Entry]:
    """Entries by name; by default those that ship with the package."""
    path = path or shipped_file("maps/catalogue.yaml")
    with open_text(path) as file:
        try:
            document = yaml.safe_load(file)
        except yaml.YAMLError as error:
            raise InputError(f"{path} is not valid YAML: {error}") from error
    if not isinstance(document, dict) or not all(isinstance(v, dict) for v in document.values()):
        raise InputError(f"{path} must hold names of maps, each with an indented url and file.")
    return {str(name).lower(): Entry.from_mapping(values) for name, values in document.items()}


def fetch(entry: Entry, folder: Path | None = None, progress: Any = False) -> Path:
    """Download a map unless a sound copy is there. `progress` is as for pooch's downloaders."""
    path = entry.path(folder)
    if not (path.is_file() and _is_sound(path, entry)):
        download = pooch.HTTPDownloader(progress, _CHUNK_BYTES, timeout=_TIMEOUT_S)
        with atomic_path(path) as scratch:
            try:
                download(entry.url, str(scratch), None)
            except requests.RequestException as error:
                raise InputError(
                    f"{entry.url} could not be downloaded ({_reason(error)}); try again, or get "
                    f"the file in a browser and save it as {path}."
                ) from error
            if not _is_sound(scratch, entry):
                problem = "fails its checksum" if entry.sha256 else "is a web page or is empty"
                raise InputError(
                    f"The download from {entry.url} {problem}, so it was not kept; try again, or "
                    "look on the publisher's site for a new address."
                )
    _write_side_file(entry, path)
    return path


def _is_sound(path: Path, entry: Entry) -> bool:
    if entry.sha256:
        return pooch.file_hash(str(path)) == entry.sha256.lower()
    head = head_of(path, 256).strip().lower()
    return bool(head) and not head.startswith((b"<!doctype", b"<html"))


def _reason(error: requests.RequestException) -> str:
    if error.response is not None:
        return f"HTTP {error.response.status_code}"
    if isinstance(error, requests.exceptions.SSLError):
        return "its certificate was refused"
    is_cut = isinstance(error, requests.exceptions.ChunkedEncodingError)
    return "the transfer broke off" if is_cut else "no answer"


def _write_side_file(entry: Entry, path: Path) -> None:
    """Put what the catalogue knows where GDAL looks for it, so the map opens with no flags."""
    root, add = ElementTree.Element("PAMDataset"), ElementTree.SubElement
    if entry.crs:
        add(root, "SRS").text = entry.crs
    if not math.isnan(entry.altitude_m):
        add(add(root, "Metadata"), "MDI", key="altitude_m").text = repr(entry.altitude_m)
    if not math.isnan(entry.nodata):
        add(add(root, "PAMRasterBand", band="1"), "NoDataValue").text = repr(entry.nodata)
    side_file = Path(f"{path}.aux.xml")
    if len(root) and not side_file.exists():
        with atomic_path(side_file) as scratch:
            ElementTree.ElementTree(root).write(scratch)
