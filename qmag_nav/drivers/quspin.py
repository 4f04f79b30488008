"""A QuSpin QTFM, generation 1 or 2, on a serial port. The driver only listens."""

import math
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import serial

from qmag_nav.drivers.base import DeviceError, ScalarDriver, ScalarSample
from qmag_nav.errors import InputError
from qmag_nav.settings import Settings, setting

_COUNTS_PER_NT = 6009.342147
_FIRST_GENERATION = re.compile(rb"!(\d{1,10})(?:@(\d{1,6})(?:\^\d+)?)?")
_SECOND_GENERATION = re.compile(rb"!(\d{1,6}\.\d+)([_*])([ -~]*)")
_SECOND_STRENGTH = re.compile(rb"s(\d+)")
# Status, the steps of start-up, and generation 2's other reports.
_NO_READING = (b"#", b"*", b")", b"(", b"+", b"=")
_LONGEST_LINE_BYTES = 256
_BITS_PER_BYTE = 10  # 8N1
_SILENCE_S = 2.0


@dataclass(frozen=True)
class QuSpinSettings(Settings):
    """A QuSpin QTFM total-field magnetometer."""

    section: ClassVar[str] = "quspin"

    port: str = setting("", "Serial port. A name in /dev/serial/by-id survives replugging.")
    baud: int = setting(115_200, "Speed of the port.", unit="Bd", minimum=1200, maximum=4_000_000)
    generation: str = setting(
        "auto", "Format of the lines. auto reads both.", choices=("auto", "1", "2")
    )
    min_field_nt: float = setting(
        15_000.0, "A lower field is invalid: most likely a digit was lost.", unit="nT", minimum=0
    )
    max_field_nt: float = setting(100_000.0, "A higher field is invalid.", unit="nT", minimum=1)
    min_strength: int = setting(
        1, "A lower signal strength, where the line has one, is invalid (dead zone).", minimum=0
    )
    noise_nt: float = setting(0.0, "1σ of one sample. 0 means unknown.", unit="nT", minimum=0)
    latency_s: float = setting(
        0.0, "Delay from measurement to arrival, taken off stamps.", unit="s", minimum=0, maximum=5
    )
    reconnect_s: float = setting(
        0.5, "Time between tries to open a lost port.", unit="s", minimum=0.001, maximum=60
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_field_nt <= self.min_field_nt:
            raise InputError("quspin.max_field_nt must be above quspin.min_field_nt.")


def parse_line(line: bytes, settings: QuSpinSettings) -> tuple[float, str] | None:
    """The field in nT and why it is invalid (empty if valid), or None if this is no reading."""
    flag, strength = b"_", None
    if settings.generation != "2" and (found := _FIRST_GENERATION.fullmatch(line)):
        field_nt, strength = int(found[1]) / _COUNTS_PER_NT, found[2]
    elif settings.generation != "1" and (found := _SECOND_GENERATION.fullmatch(line)):
        field_nt, flag = float(found[1]), found[2]
        if item := _SECOND_STRENGTH.search(found[3]):
            strength = item[1]
    else:
        return None
    if flag == b"*":
        return field_nt, "flagged invalid"
    if strength is not None and int(strength) < settings.min_strength:
        return field_nt, "weak signal"
    if not settings.min_field_nt <= field_nt <= settings.max_field_nt:
        return field_nt, "out of range"
    return field_nt, ""


class QuSpinQTFM(ScalarDriver):
    """A port that is absent or lost is a `problem`, not an error: `read` keeps trying it."""

    settings_class = QuSpinSettings

    def __init__(self, settings: QuSpinSettings, clock: Callable[[], float] = time.time) -> None:
        if not settings.port:
            raise InputError("Set quspin.port to the sensor's serial port, such as /dev/ttyUSB0.")
        self.settings = settings
        self._clock = clock
        self._port: serial.Serial | None = None
        self._is_closed = False
        self._connect()

    def read(self, timeout_s: float) -> list[ScalarSample]:
        if self._is_closed:
            raise DeviceError("The QuSpin driver is closed; open it again.")
        deadline = time.monotonic() + timeout_s
        while True:
            samples = self._poll(max(deadline - time.monotonic(), 0.0))
            if samples or time.monotonic() >= deadline:
                break
        if self._port is not None and time.monotonic() - self._last_sample > _SILENCE_S:
            self.problem = (
                f"No reading on {self.settings.port}; check that the sensor has started, "
                "and quspin.baud and quspin.generation."
            )
        return samples

    def close(self) -> None:
        self._is_closed = True
        self._disconnect()

    def _connect(self) -> None:
        self._next_try = time.monotonic() + self.settings.reconnect_s
        self._last_sample = time.monotonic()
        self._pending = b""
        self._drained_s = self._clock()
        try:
            self._port = serial.Serial(self.settings.port, self.settings.baud, exclusive=True)
        except (OSError, ValueError) as error:
            self.problem = (
                f"Cannot open {self.settings.port} ({error}); check the cable, quspin.port, "
                "and that you may use the port."
            )
        else:
            self.problem = ""

    def _disconnect(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(OSError):
                port.close()

    def _poll(self, wait_s: float) -> list[ScalarSample]:
        if self._port is None:
            time.sleep(min(wait_s, max(self._next_try - time.monotonic(), 0.0)))
            if time.monotonic() >= self._next_try:
                self._connect()
            return []
        try:
            had_backlog = self._port.in_waiting > 0
            self._port.timeout = wait_s
            data = self._port.read(1)
            data += self._port.read(self._port.in_waiting)
        except OSError:
            self._disconnect()
            self.counts["unplugged"] += 1
            self.problem = f"{self.settings.port} is unplugged; waiting for it to come back."
            return []
        now_s = self._clock()
        sending_s = len(data) * _BITS_PER_BYTE / self.settings.baud
        span_s = now_s - self._drained_s if had_backlog else sending_s
        span_s = max(min(span_s, now_s - self._drained_s), 0.0)
        self._drained_s = now_s
        return self._samples(self._readings(data), now_s, span_s)

    def _readings(self, data: bytes) -> list[tuple[float, str]]:
        *lines, rest = re.split(rb"[\r\n]", self._pending + data)
        self._pending = rest[-_LONGEST_LINE_BYTES:]
        readings = []
        for line in lines:
            line = line[-_LONGEST_LINE_BYTES:].strip(b"\0 ")
            if not line or line.startswith(_NO_READING):
                continue
            head, mark, tail = line.rpartition(b"!")  # a torn line runs into the next one
            reading = parse_line(mark + tail, self.settings)
            if head or reading is None:
                self.counts["torn line"] += 1
            if reading is not None:
                readings.append(reading)
        return readings

    def _samples(
        self, readings: list[tuple[float, str]], now_s: float, span_s: float
    ) -> list[ScalarSample]:
        """Readings that came in one read share the time in which they can have arrived."""
        samples = []
        for index, (field_nt, fault) in enumerate(readings, start=1):
            age_s = span_s * (1 - index / len(readings)) + self.settings.latency_s
            field_nt = math.nan if fault else field_nt
            variance_nt2 = self.settings.noise_nt**2
            samples.append(ScalarSample(now_s - age_s, field_nt, not fault, variance_nt2))
            self._last_sample = time.monotonic()
            self.problem = (
                fault and f"Invalid readings ({fault}); turn the sensor out of its dead zone."
            )
            if fault:
                self.counts[fault] += 1
        return samples
