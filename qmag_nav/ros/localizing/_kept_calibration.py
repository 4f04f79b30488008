"""The calibration that the localizer learns, kept on disk as it goes. There is no ROS in it."""

import math

from qmag_nav.errors import InputError
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.pipeline.learnt_file import LearntFile

_EVERY_S = 10.0  # of readings: a vehicle's power is often simply cut


class KeptCalibration:
    """`problem` says why the file cannot be written. The localizer works on regardless."""

    def __init__(self, file: LearntFile) -> None:
        self._file = file
        self.problem = ""
        self._locked_s = self._saved_s = math.nan

    @property
    def values(self) -> dict[str, float]:
        """For the diagnostics."""
        quality = self._file.quality
        names = ("interference_nt", "sigma_nt", "jumps")
        return {f"calibration_{name}": quality[name] for name in names if name in quality}

    def see(self, estimate: Estimate) -> None:
        if estimate.status is Status.LOCKED:
            self._locked_s = estimate.time_s

    def save(self, *, is_last: bool) -> None:
        """Call it often. It writes now and then while there is a lock, and at the end."""
        has_locked = math.isfinite(self._locked_s)
        if not is_last and (not has_locked or abs(self._locked_s - self._saved_s) < _EVERY_S):
            return
        self._saved_s = self._locked_s
        try:
            self._file.save(has_locked=has_locked)
        except (OSError, InputError) as error:
            self.problem = f"the calibration cannot be saved in {self._file.path} ({error})"
        else:
            self.problem = ""
