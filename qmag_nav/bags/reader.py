"""Reading ROS bags, mcap and sqlite3, with no ROS installed."""

import functools
import itertools
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from rosbags.highlevel import AnyReader
from rosbags.interfaces import QosReliability
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from qmag_nav.bags.files import storage_files
from qmag_nav.errors import InputError, InputWarning
from qmag_nav.resources import shipped_file

MAGNETIC_FIELD = "sensor_msgs/msg/MagneticField"
FIELD_ESTIMATES = "qmag_nav/msg/FieldEstimateArray"
RAMSEY_RESULT = "qmag_nav/msg/RamseyResult"
ODOMETRY = "nav_msgs/msg/Odometry"
NAV_SAT_FIX = "sensor_msgs/msg/NavSatFix"
POSE = "geometry_msgs/msg/PoseStamped"
POSE_WITH_COVARIANCE = "geometry_msgs/msg/PoseWithCovarianceStamped"
FLOAT = "std_msgs/msg/Float64"

# Topics with these last names are a MagneticField, but not the vehicle's scalar sensor.
NOT_READINGS = ("base_station", "mag_vector")
SI_REMEDY = "ROS messages are SI, so correct the sensor's driver"


@functools.cache
def typestore() -> Any:
    """Jazzy's message types and our own."""
    store = get_typestore(Stores.ROS2_JAZZY)
    for path in sorted(shipped_file("msg").glob("*.msg")):
        text = path.read_text(encoding="utf-8")
        store.register(get_types_from_msg(text, f"qmag_nav/msg/{path.stem}"))
    return store


class Message(NamedTuple):
    """`recorded_s` is when the recorder heard it; its own stamp is in `content`."""

    topic: str
    recorded_s: float
    content: Any


@contextmanager
def open_bag(path: str | Path) -> Iterator["Bag"]:
    """Open a bag's folder, or one of its files. A folder that lacks its metadata is read too."""
    with ExitStack() as stack:
        try:
            reader = AnyReader(storage_files(Path(path)), default_typestore=typestore())
            stack.enter_context(reader)
        except InputError:
            raise
        except Exception as error:  # each storage library has errors of its own
            raise _damaged(path, error) from error
        yield Bag(path, reader)


class Bag:
    """`types` gives the type of each topic that holds messages."""

    def __init__(self, path: str | Path, reader: AnyReader) -> None:
        self.path = path
        self._reader = reader
        self.types = {one.topic: one.msgtype for one in reader.connections if one.msgcount}
        self.fraction_read = 0.0
        self.notes: list[str] = []

    def best_effort_topics(self) -> set[str]:
        """The topics that some publisher offered with no promise of delivery."""
        return {
            one.topic
            for one in self._reader.connections
            for offer in getattr(one.ext, "offered_qos_profiles", ())
            if offer.reliability is not QosReliability.RELIABLE
        }

    def topics_of(self, *types: str, excluding: Iterable[str] = ()) -> list[str]:
        """The topics of these types, less those whose names end as one of `excluding`."""
        ends = tuple(f"/{end}" for end in excluding)
        return sorted(
            topic
            for topic, kind in self.types.items()
            if kind in types and not f"/{topic}".endswith(ends)
        )

    def named(self, name: str, *types: str) -> list[str]:
        """The topics of these types that have this name, in any namespace unless it has a root."""
        topics = self.topics_of(*types)
        if name.startswith("/"):
            return [topic for topic in topics if topic.lstrip("/") == name[1:]]
        return [topic for topic in topics if f"/{topic}".endswith(f"/{name}")]

    def lone_vector(self) -> str:
        """The vector magnetometer if it is the only one, so that its size must be the reading."""
        if self.topics_of(MAGNETIC_FIELD, FIELD_ESTIMATES, RAMSEY_RESULT, excluding=NOT_READINGS):
            return ""
        vectors = self.named("mag_vector", MAGNETIC_FIELD)
        return vectors[0] if len(vectors) == 1 else ""

    def find_topic(
        self, *types: str, wanted: str | None = None, option: str, excluding: Iterable[str] = ()
    ) -> str:
        """The `wanted` topic, or else the only one of these types. `option` is the user's flag."""
        found = (
            self.named(wanted, *types) if wanted else self.topics_of(*types, excluding=excluding)
        )
        if len(found) == 1:
            return found[0]
        kinds = " or ".join(kind.rpartition("/")[2] for kind in types)
        if found:
            raise SeveralTopicsError(self.path, kinds, found, option)
        if wanted and (others := self.topics_of(*types)):
            raise InputError(
                f"{self.path} has no {kinds} topic {wanted}; give {option} one of "
                f"{', '.join(others)}."
            )
        raise InputError(
            f"{self.path} has no {kinds} messages; record them too. It holds {self.contents()}."
        )

    def contents(self) -> str:
        each = [f"{topic} ({kind.rpartition('/')[2]})" for topic, kind in self.types.items()]
        return ", ".join(each[:20]) + ", ..." * (len(each) > 20) or "no messages"

    def messages(self, topics: Iterable[str]) -> Iterator[Message]:
        """In the order recorded. Messages that cannot be decoded are left out, with a warning."""
        topics = set(topics)
        connections = [one for one in self._reader.connections if one.topic in topics]
        if not connections:
            return
        total = max(sum(one.msgcount for one in connections), 1)
        stored, broken = self._reader.messages(connections), 0
        for number in itertools.count(1):
            try:
                connection, recorded_ns, data = next(stored)
            except StopIteration:
                break
            except Exception as error:
                raise _damaged(self.path, error) from error
            self.fraction_read = min(number / total, 1.0)
            try:
                content = self._decode(data, connection.msgtype)
            except Exception:
                broken += 1
            else:
                yield Message(connection.topic, recorded_ns / 1e9, content)
        if broken:
            message = f"{broken} messages of {self.path} cannot be decoded, and are left out."
            warnings.warn(message, InputWarning, stacklevel=2)

    def _decode(self, data: bytes, kind: str) -> Any:
        """By the bag's own definition, which may be older than ours, where it has one."""
        if kind in self._reader.typestore.fielddefs:
            return self._reader.deserialize(data, kind)
        return typestore().deserialize_cdr(data, kind)


class SeveralTopicsError(InputError):
    """The user must choose among `topics`, with the flag `option`."""

    def __init__(self, path: str | Path, kinds: str, topics: list[str], option: str) -> None:
        super().__init__(
            f"{path} has several {kinds} topics: {', '.join(topics)}; choose with {option} TOPIC."
        )
        self.topics, self.option = topics, option


def _damaged(path: str | Path, error: Exception) -> InputError:
    cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
    return InputError(
        f"{path} cannot be read as a ROS bag ({cause}); if its recording was cut short, mend it "
        "with `ros2 bag reindex` or `mcap recover`."
    )
