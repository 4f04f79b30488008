"""Every file that is read for a log, a survey or a truth, so that no output replaces one."""

from pathlib import Path

from qmag_nav.recordings.bags.files import files_of, is_bag
from qmag_nav.recordings.tables.layouts.detection import files_read


def recording_files(*paths: Path | None) -> list[Path]:
    return [
        file for path in paths if path for file in (files_of if is_bag(path) else files_read)(path)
    ]
