"""ROS 1 bags."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack
from pathlib import Path

from rosbags.rosbag1 import Reader

from qmag_nav.recordings.bags._stores.store import Channel, Store

MAGIC = b"#ROSBAG"
LANGUAGE = "ros1msg"


class Ros1Store(Store):
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._reader = stack.enter_context(Reader(path))
        self.channels = {
            one.id: Channel(one.topic, one.msgtype, LANGUAGE, one.msgdef.data, count=one.msgcount)
            for one in self._reader.connections
        }
        self.span_ns = self._reader.duration

    def messages(self, topics: Collection[str]) -> Iterator[tuple[Channel, int, bytes]]:
        if connections := [one for one in self._reader.connections if one.topic in topics]:
            for connection, time_ns, data in self._reader.messages(connections):
                yield self.channels[connection.id], time_ns, data
