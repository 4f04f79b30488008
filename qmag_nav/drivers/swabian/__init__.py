"""An NV bench with Swabian Instruments' Pulse Streamer and Time Tagger."""

from qmag_nav.drivers.swabian.bench import SensorSettings, SwabianBench, SwabianSettings

__all__ = ["SensorSettings", "SwabianBench", "SwabianSettings"]
