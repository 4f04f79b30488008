"""The interfaces of sensors that run Ramsey shots."""

from abc import ABC, abstractmethod
from typing import TypeVar

from qmag_nav.sensing.batches import BatchResult, ShotBatch
from qmag_nav.sensing.head.batches import HeadBatch

_Driver = TypeVar("_Driver", bound="_Device")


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
