"""A log that can say what it understood, and how its times are kept."""

from qmag_nav.pipeline.events import Log
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.understood import Understood


class DescribedLog(Log):
    """`understood` is complete once the events have been read.

    `gnss_source` is the topic or the heading of its satellite fixes, once `opening` has been
    called. They become events if it `uses_gnss`.
    """

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.understood = Understood(name)
        self.gnss_source, self.uses_gnss = "", True

    def opening(self) -> tuple[Clock, float]:
        """The log's clock and its first time, without reading it all."""
        raise NotImplementedError
