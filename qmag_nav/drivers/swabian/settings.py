"""Settings of an NV bench with a Swabian Pulse Streamer and Time Tagger."""

import ipaddress
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from qmag_nav.errors import InputError
from qmag_nav.sensing.head.batches import LINE_NAMES
from qmag_nav.settings import Settings, setting

_output = partial(setting, minimum=0, maximum=7)
_duration = partial(setting, unit="s", minimum=1e-8, maximum=0.1)


@dataclass(frozen=True)
class SwabianSettings(Settings):
    """The wiring and the pulses of a Swabian bench. Analog outputs 0 and 1 are I and Q."""

    section: ClassVar[str] = "swabian"

    address: str = setting("", "IPv4 address of the Pulse Streamer. It has no default.")
    tagger_serial: str = setting("", "Serial number of the Time Tagger. Empty: the first on USB.")
    laser_channel: int = _output(0, "Digital output that turns the laser on.")
    microwave_channel: int = _output(1, "Digital output that opens the microwave switch.")
    gate_channel: int = _output(2, "Digital output that is high while photons count.")
    click_input: int = setting(1, "Time Tagger input of the photon detector.", minimum=1)
    gate_input: int = setting(2, "Time Tagger input wired to gate_channel.", minimum=1)
    trigger_level_v: float = setting(
        0.5, "Trigger level of both inputs.", unit="V", minimum=-2.5, maximum=2.5
    )
    polarise_s: float = _duration(3e-6, "Laser pulse that prepares state 0.")
    settle_s: float = _duration(1e-6, "Dark time from the laser to the first pulse.")
    half_pi_s: float = setting(
        32e-9, "Length of a π/2 microwave pulse.", unit="s", minimum=2e-9, maximum=1e-5
    )
    laser_delay_s: float = setting(
        5e-7, "From the laser's signal to its light.", unit="s", minimum=0, maximum=1e-3
    )
    readout_s: float = _duration(3e-7, "Time for which photons count.")
    detuning_hz: float = setting(
        0.0,
        "Microwave frequency above that of the transition in zero field, as set on the source.",
        unit="Hz",
        minimum=-1e9,
        maximum=1e9,
    )
    iq_amplitude_v: float = setting(0.5, "Amplitude of I and Q.", unit="V", minimum=0.01, maximum=1)
    invert_q: bool = setting(False, "Negate Q, for a mixer whose phase turns the other way.")
    threshold_photons: int = setting(
        1, "Single-shot readout: this many photons or more read as state 0.", minimum=1
    )
    timeout_s: float = setting(
        2.0, "Wait for counts after a sequence should end.", unit="s", minimum=0.01, maximum=60
    )
    extra_precession_s: float = setting(
        0.0,
        "Precession beyond that of square pulses, from `qmag-nav measure-sensor`.",
        unit="s",
        minimum=-1e-6,
        maximum=1e-6,
    )
    lines: tuple[str, ...] = setting(
        (), "swabian-head: the line of the source on each port of the switch.", choices=LINE_NAMES
    )
    sources_hz: tuple[float, ...] = setting(
        (), "swabian-head: the frequency of each of those.", unit="Hz", minimum=1e9, maximum=5e9
    )
    select_channels: tuple[int, ...] = _output(
        (),
        "swabian-head: digital outputs that give the switch its port in binary, lowest bit first.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.address and not _is_one_host(self.address):
            # The vendor's client answers a serial number with a broadcast to the whole network.
            raise InputError(
                f"swabian.address must be the Pulse Streamer's IPv4 address, as four numbers with "
                f"dots, not {self.address!r}; serial numbers and names are not looked up."
            )
        taken = {self.laser_channel, self.microwave_channel, self.gate_channel}
        if len(taken) < 3:
            raise InputError(
                "swabian.laser_channel, microwave_channel and gate_channel must all differ."
            )
        if self.click_input == self.gate_input:
            raise InputError("swabian.click_input and swabian.gate_input must differ.")
        if not len(set(self.lines)) == len(self.lines) == len(self.sources_hz):
            raise InputError("Name each of swabian.lines once, and give it one of sources_hz.")
        if len(set(self.select_channels) - taken) < len(self.select_channels):
            raise InputError("Each of swabian.select_channels needs an output of its own.")
        if len(self.lines) > 2 ** len(self.select_channels):
            raise InputError(
                f"{len(self.lines)} swabian.lines need {(len(self.lines) - 1).bit_length()} "
                "select_channels to choose among them."
            )


def _is_one_host(text: str) -> bool:
    try:
        address = ipaddress.IPv4Address(text)
    except ValueError:
        return False
    return not (address.is_multicast or address.is_unspecified or address.is_reserved)
