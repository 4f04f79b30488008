"""A lab's own back ends, as docs/sensors.md describes them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qmag_nav.drivers.base import RamseyDriver, ScalarDriver, ScalarSample
from qmag_nav.sensing.batches import BatchResult, ShotBatch
from qmag_nav.sensing.ramsey import signal
from qmag_nav.settings import Settings, setting


@dataclass(frozen=True)
class LabSettings(Settings):
    section: ClassVar[str] = "lab"

    field_nt: float = setting(50_000.0, "The field on the bench.", unit="nT")


class CoarseClockNV(RamseyDriver):
    """Its clock ticks every 4 ns, so it cannot play every tau."""

    settings_class = LabSettings

    def __init__(self, sensor, settings, clock):
        self.sensor, self.field_nt, self.time_s = sensor, settings.field_nt, clock()
        self.rng = np.random.default_rng(1)

    def run(self, batch):
        played = ShotBatch(np.ceil(batch.tau_s / 4e-9) * 4e-9, batch.phase_rad, batch.repetitions)
        mean = signal(self.sensor, self.field_nt, played.tau_s, played.phase_rad)
        if self.sensor.counts_photons:
            counts = self.rng.poisson(played.repetitions * mean)
        else:
            counts = self.rng.binomial(played.repetitions, mean)
        start_s = self.time_s
        self.time_s += played.cost_s(self.sensor.overhead_s)
        return BatchResult(played, counts, start_s, self.time_s)


class Constant(ScalarDriver):
    def __init__(self, clock):
        self.clock = clock

    def read(self, timeout_s):
        return [ScalarSample(self.clock(), 50_000.0)]


class Demanding(Constant):
    def __init__(self, licence):
        pass
