"""The warning of the commands that match snapshots, where map and field are taken as exact."""

from pathlib import Path

from qmag_nav.config_file import read_flat
from qmag_nav.errors import warn
from qmag_nav.fieldmap.field_map import FieldMap

_ERRORS = ("matching.map_error_nt", "matching.offset_sigma_nt")


def warn_if_taken_as_exact(field_map: FieldMap, config: Path | None, remedy: str) -> None:
    """An error in the file counts as stated even if it is 0."""
    is_stated = config and any(name.endswith(_ERRORS) for name in read_flat(config))
    if not is_stated and field_map.uncertainty_nt is None:
        warn(
            "Neither error is stated, so the map and the core field are taken as exact; with real "
            f"readings a lock is then more often wrong than right. {remedy}"
        )
