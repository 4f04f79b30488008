"""The Swabian driver with a loopback bench of its own, for a driver node to load by import path."""

import time
from contextlib import ExitStack

from drivers.loopback_bench import loopback_bench

from qmag_nav.drivers.swabian.bench import SwabianBench


class ServedBench(SwabianBench):
    def __init__(self, sensor, settings, clock):
        self.servers = ExitStack()
        self.bench = self.servers.enter_context(loopback_bench())
        self.bench.microwave_hz = settings.detuning_hz
        super().__init__(sensor, settings, clock)

    def run(self, batch):
        result = super().run(batch)
        time.sleep(result.end_s - result.start_s)  # the loopback bench answers at once
        return result

    def close(self):
        self.bench.outputs = (1, 0, 0)
        super().close()
        print(f"outputs {self.bench.outputs}, tagger freed {self.bench.tagger_is_free}")
        self.servers.close()
