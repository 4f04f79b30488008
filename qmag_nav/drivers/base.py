"""The interfaces of sensors: one NV axis, a vector head, and a scalar magnetometer."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from typing import TypeVar

from qmag_nav.errors import InputError
from qmag_nav.sensing.batches import BatchResult, ShotBatch
from qmag_nav.sensing.head.batches import HeadBatch

_Driver = TypeVar("_Driver", bound="_Device")


class DeviceError(InputError):
    """The settings may be right, and trying again later may work."""


class _Device:
    def close(self) -> None:
        """Release the device."""

    def __enter__(self: _Driver) -> _Driver:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class RamseyDriver(_Device, ABC):
    """One NV sensor. As a context manager it closes itself."""

    @abstractmethod
    def run(self, batch: ShotBatch) -> BatchResult:
        """Run the shots in order. The result holds the settings as they were really played."""


class HeadDriver(_Device, ABC):
    """A vector head, with four axes and two transitions. As a context manager it closes itself."""

    @abstractmethod
    def run(self, batch: HeadBatch) -> BatchResult:
        """Run the shots in order. The result holds a `HeadBatch`, as it was really played.

        `batch.starting_at` keeps the aim of shots that start late. A line that cannot be played is
        refused by name, with an `InputError`.
        """


@dataclass(frozen=True)
class ScalarSample:
    """One total field. A variance of 0 means unknown; an invalid field must not be used."""

    time_s: float
    field_nt: float
    valid: bool = True
    variance_nt2: float = 0.0


class ScalarDriver(_Device, ABC):
    """One free-running sensor. As a context manager it closes itself.

    For diagnostics, `problem` says why nothing valid arrives (empty while all is well), and
    `counts` counts what was skipped, by reason.
    """

    problem: str = ""

    @property
    def counts(self) -> Counter[str]:
        return vars(self).setdefault("_counts", Counter())  # a subclass need not call __init__

    @abstractmethod
    def read(self, timeout_s: float) -> list[ScalarSample]:
        """The samples since the last call, oldest first, waiting up to `timeout_s` for one."""
