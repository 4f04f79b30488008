"""An NV bench: a Swabian Pulse Streamer plays the shots, and a Time Tagger counts the photons."""

import atexit
import importlib
import io
import time
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from types import ModuleType
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.drivers.base import DeviceError, RamseyDriver
from qmag_nav.drivers.swabian.pulses import RamseyPulses
from qmag_nav.drivers.swabian.settings import SwabianSettings
from qmag_nav.errors import InputError, warn
from qmag_nav.sensing.batches import BatchResult, ShotBatch
from qmag_nav.sensing.ramsey import SensorSettings

_MOST_STEPS = 1_000_000  # in one upload: half of what the vendor's client allows
_MOST_SHOTS = 20_000_000
_POLL_S = 5e-4


def _vendor_module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"The swabian driver needs the vendor's clients ({error}); "
            "pip install pulsestreamer swabian-timetagger."
        ) from error


class SwabianBench(RamseyDriver):
    """Every output is 0 V between batches, after an error, on `close` and when Python exits.

    A sequence runs once and ends in that state, so even a killed process leaves the laser off.
    """

    settings_class = SwabianSettings

    def __init__(
        self,
        sensor: SensorSettings,
        settings: SwabianSettings,
        clock: Callable[[], float] = time.time,
    ) -> None:
        if not settings.address:
            raise InputError("Set swabian.address to the IPv4 address of the Pulse Streamer.")
        self.sensor, self.settings = sensor, settings
        self._clock = clock
        self._pulses = RamseyPulses(sensor, settings)
        self._streaming = _vendor_module("pulsestreamer")
        self._tagging = _vendor_module("Swabian.TimeTagger")
        self._off = self._streaming.OutputState.ZERO()
        self._streamer: Any = None
        self._tagger: Any = None
        atexit.register(self.close)
        try:
            self._open_streamer()
            self._open_tagger()
        except BaseException:
            self.close()
            raise

    def run(self, batch: ShotBatch) -> BatchResult:
        if self._streamer is None:
            raise DeviceError("The swabian driver is closed; open it again.")
        if batch.repetitions.sum() > _MOST_SHOTS:
            raise InputError(f"A batch can hold {_MOST_SHOTS:,} shots at most; split it.")
        played, steps = self._pulses.compile(batch)
        setting_of_shot = np.repeat(np.arange(len(batch), dtype=np.int32), batch.repetitions)
        shots_per_upload = _MOST_STEPS // steps.shape[1]
        counts, times_s = np.zeros(len(batch)), []
        try:
            for first in range(0, len(setting_of_shot), shots_per_upload):
                shots = setting_of_shot[first : first + shots_per_upload]
                photons, start_s, end_s = self._play(steps[shots])
                if not self.sensor.counts_photons:
                    photons = photons >= self.settings.threshold_photons
                counts += np.bincount(shots, photons, len(batch))
                times_s += [start_s, end_s]
        except BaseException as error:
            self._switch_off()
            if isinstance(error, InputError) or not isinstance(error, Exception):
                raise
            # The vendor's clients fail with anything from AssertionError to struct.error.
            raise DeviceError(
                f"The Swabian bench failed in a batch ({type(error).__name__}: {error}); "
                "check its power and cables."
            ) from error
        return BatchResult(played, counts, times_s[0], max(times_s))

    def close(self) -> None:
        atexit.unregister(self.close)
        self._switch_off()
        tagger, self._tagger, self._streamer = self._tagger, None, None
        if tagger is not None:
            with suppress(RuntimeError):
                self._tagging.freeTimeTagger(tagger)

    def _open_streamer(self) -> None:
        # After a failed connection the client's destructor prints a traceback for lack of this.
        client = type("Client", (self._streaming.PulseStreamer,), {"_has_binary": False})
        try:
            with redirect_stdout(io.StringIO()):  # the client greets on standard output
                self._streamer = client(self.settings.address)
            self._streamer.constant(self._off)
            self._streamer.setTrigger(self._streaming.TriggerStart.IMMEDIATE)
        except Exception as error:
            raise DeviceError(
                f"No Pulse Streamer answers at {self.settings.address} ({error}); "
                "check its power, the cable and swabian.address."
            ) from error

    def _open_tagger(self) -> None:
        settings = self.settings
        try:
            self._tagger = self._tagging.createTimeTagger(settings.tagger_serial)
            for channel in (settings.click_input, settings.gate_input):
                self._tagger.setTriggerLevel(channel, settings.trigger_level_v)
            self._gate_end = self._tagger.getInvertedChannel(settings.gate_input)
        except Exception as error:
            raise DeviceError(
                f"The Time Tagger cannot be opened ({error}); check its USB cable, "
                "swabian.tagger_serial and the inputs' numbers."
            ) from error

    def _play(self, shots: Array) -> tuple[Array, float, float]:
        """The photons of each shot (a row of steps), and when the sequence started and ended."""
        settings = self.settings
        length_s = float(shots["count"].sum(dtype=np.int64)) * 1e-9
        counter = self._tagging.GatedCounter(
            self._tagger, [settings.click_input], settings.gate_input, self._gate_end, len(shots)
        )
        try:
            self._tagger.sync()  # or the first gates could pass before the counter listens
            self._tagger.getOverflowsAndClear()
            # Without n_runs the device repeats the sequence for ever.
            self._streamer.stream(shots.ravel(), n_runs=1, final=self._off)
            start_s = self._clock()
            deadline = time.monotonic() + length_s + settings.timeout_s
            while not counter.ready():
                if self._streamer is None:
                    raise DeviceError("The swabian driver was closed in the middle of a batch.")
                if time.monotonic() > deadline:
                    raise DeviceError(
                        f"The Time Tagger did not see all {len(shots)} gates; check the cable from "
                        f"output {settings.gate_channel} to input {settings.gate_input}, and "
                        "swabian.trigger_level_v."
                    )
                time.sleep(_POLL_S)
            if self._tagger.getOverflowsAndClear():
                raise DeviceError("The Time Tagger overflowed and lost photons; dim the light.")
            return np.asarray(counter.getData())[0], start_s, start_s + length_s
        finally:
            counter.stop()

    def _switch_off(self) -> None:
        if self._streamer is None:
            return
        try:
            self._streamer.constant(self._off)
        except Exception:
            warn(
                "The Pulse Streamer did not confirm that its outputs are off; they go off when "
                "its sequence ends. Check the laser."
            )
