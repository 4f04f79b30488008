"""One line of a vector head, as a plain Ramsey sensor."""

import numpy as np

from qmag_nav.drivers.base import HeadDriver, RamseyDriver
from qmag_nav.sensing.batches import BatchResult, ShotBatch
from qmag_nav.sensing.head.batches import HeadBatch

_TRIAL_HZ = 12_345.0


class OneLine(RamseyDriver):
    """Counts follow the line's distance above `drive_hz`, as a plain sensor's follow γB."""

    def __init__(
        self, head: HeadDriver, drive_hz: float, axis: int = 1, transition: int = 1
    ) -> None:
        self.head, self.drive_hz = head, drive_hz
        self._axis, self._transition = axis, transition

    def run(self, batch: ShotBatch) -> BatchResult:
        return self._run(batch, self.drive_hz)

    def can_retune(self) -> bool:
        """Try another drive. A head with fixed sources plays its own, which then is `drive_hz`."""
        wanted_hz = self.drive_hz + _TRIAL_HZ
        played = self._run(ShotBatch(np.array([1e-6]), np.zeros(1), np.ones(1)), wanted_hz).batch
        assert isinstance(played, HeadBatch)
        if abs(played.drive_hz[0] - wanted_hz) < 1:
            return True
        self.drive_hz = float(played.drive_hz[0])
        return False

    def _run(self, batch: ShotBatch, drive_hz: float) -> BatchResult:
        ones = np.ones(len(batch), dtype=int)
        line = self._axis * ones, self._transition * ones, drive_hz * ones, 0.0 * ones
        return self.head.run(HeadBatch(batch.tau_s, batch.phase_rad, batch.repetitions, *line))
