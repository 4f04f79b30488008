"""A serial port or a UDP socket. pymavlink's own would also read files and run programs."""

import re
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

import serial

from qmag_nav.errors import InputError

_MOST_BYTES, _MOST_DATAGRAMS = 65_535, 500  # in one poll


class SerialPort:
    def __init__(self, path: str, baud: int) -> None:
        self.device = serial.Serial(path, baud, timeout=0, write_timeout=0.05, exclusive=True)

    def read(self) -> Iterator[tuple[bytes, Any]]:
        yield self.device.read(_MOST_BYTES), None

    def write(self, data: bytes, _peer: Any) -> None:
        self.device.write(data)


class UdpPort:
    def __init__(self, host: str, port: int, listens: bool) -> None:
        self.device = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.device.setblocking(False)
        self._remote = None if listens else (host, port)
        (self.device.bind if listens else self.device.connect)((host, port))

    def read(self) -> Iterator[tuple[bytes, Any]]:
        """Each datagram, with its sender."""
        with suppress(BlockingIOError):
            for _ in range(_MOST_DATAGRAMS):
                yield self.device.recvfrom(_MOST_BYTES)

    def write(self, data: bytes, peer: Any) -> None:
        if receiver := self._remote or peer:
            self.device.sendto(data, receiver)


def port_opener(address: str) -> Callable[[], SerialPort | UdpPort]:
    """Checks the address, and opens nothing. A serial port may be plugged in later."""
    if found := re.fullmatch(r"(/.+)[:,]([1-9]\d{3,6})", address):
        if Path(found[1]).is_char_device() or not Path(found[1]).exists():
            return partial(SerialPort, found[1], int(found[2]))
    elif found := re.fullmatch(r"udp(in|out):([\d.]+):([1-9]\d{0,4})", address):
        with suppress(ValueError):
            host, listens = IPv4Address(found[2]), found[1] == "in"
            is_many = host.is_multicast or host.is_reserved or (host.is_unspecified and not listens)
            if not is_many and int(found[3]) < 2**16:
                return partial(UdpPort, found[2], int(found[3]), listens)
    raise InputError(
        f"The autopilot's address {address!r} is no serial port with its baud rate, and no UDP "
        "address of one host; give /dev/PORT:BAUD, udpin:IP:PORT or udpout:IP:PORT."
    )
