"""A vector head on a Swabian bench, with a microwave source for each line behind a switch."""

import time
from collections.abc import Callable

from qmag_nav.drivers.base import HeadDriver
from qmag_nav.drivers.swabian.bench import SwabianBench
from qmag_nav.drivers.swabian.settings import SwabianSettings
from qmag_nav.errors import InputError
from qmag_nav.sensing.batches import BatchResult
from qmag_nav.sensing.head.batches import HeadBatch
from qmag_nav.sensing.ramsey import SensorSettings


class SwabianHead(HeadDriver):
    """Plays the lines in `swabian.lines`, and refuses the others by name."""

    settings_class = SwabianSettings

    def __init__(
        self,
        sensor: SensorSettings,
        settings: SwabianSettings,
        clock: Callable[[], float] = time.time,
    ) -> None:
        if settings.address and not settings.lines:
            raise InputError(
                "Name the lines that have a microwave source in swabian.lines, and give their "
                "frequencies in swabian.sources_hz."
            )
        self._bench = SwabianBench(sensor, settings, clock)
        self._clock = clock

    def run(self, batch: HeadBatch) -> BatchResult:
        return self._bench.run(batch.starting_at(self._clock()))

    def close(self) -> None:
        self._bench.close()
