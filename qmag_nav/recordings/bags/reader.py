"""Reading ROS bags, mcap and sqlite3, with no ROS installed."""

import copy
import functools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

from qmag_nav.errors import InputError, warn
from qmag_nav.recordings.bags._stores import ros1
from qmag_nav.recordings.bags._stores.opening import open_stores
from qmag_nav.recordings.bags._stores.store import ZSTD_MAGIC, Store, zstd_decompressor
from qmag_nav.resources import shipped_file

MAGNETIC_FIELD = "sensor_msgs/msg/MagneticField"
FIELD_ESTIMATES = "qmag_nav/msg/FieldEstimateArray"
RAMSEY_RESULT = "qmag_nav/msg/RamseyResult"
ODOMETRY = "nav_msgs/msg/Odometry"
TWISTS = ("geometry_msgs/msg/TwistStamped", "geometry_msgs/msg/TwistWithCovarianceStamped")
IMU = "sensor_msgs/msg/Imu"
NAV_SAT_FIX = "sensor_msgs/msg/NavSatFix"
POSE = "geometry_msgs/msg/PoseStamped"
POSE_WITH_COVARIANCE = "geometry_msgs/msg/PoseWithCovarianceStamped"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
FLOAT = "std_msgs/msg/Float64"

# Topics with these last names are a MagneticField, but not the vehicle's scalar sensor.
NOT_READINGS = ("base_station", "mag_vector")
# These come out of the localizer or the fusion, or are the truth.
NOT_ODOMETRY = (
    "best_odometry",
    "odometry/global",
    "odometry/local",
    "fusion/motion",
    "fusion/odometry",
    "ground_truth",
)
SI_REMEDY = "correct the sensor's driver, since ROS messages are SI"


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
    """Open a bag's folder, or one of its files. All that reached the disk is read."""
    with ExitStack() as stack:
        stores, failures = open_stores(Path(path), stack)
        bag = Bag(path, stores)
        for failure in failures:
            bag.note(f"a file is left out ({failure})")
        yield bag


class Bag:
    """`types` gives the type of each topic that holds messages. `notes` tell of any damage."""

    def __init__(self, path: str | Path, stores: Mapping[str, Store]) -> None:
        self.path, self._stores = path, stores
        self._channels = [one for store in stores.values() for one in store.channels.values()]
        self.types = {one.topic: one.kind for one in self._channels if one.count}
        self.fraction_read = 0.0
        self.notes: list[str] = []
        for name, store in stores.items():
            if store.trouble:
                count = sum(one.count for one in store.channels.values())
                amount = f"{count:,} messages over {store.span_ns / 1e9:,.1f} s"
                self.note(f"{name} {store.trouble}; {amount} are read from it")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            warn(f"In {self.path}, {text}.", stacklevel=1)

    @property
    def span_s(self) -> float:
        return sum(store.span_ns for store in self._stores.values()) / 1e9

    def count(self, *topics: str) -> int:
        return sum(one.count for one in self._channels if one.topic in topics)

    def without(self, namespaces: Iterable[str]) -> "Bag":
        """As if nothing had been recorded under these."""
        rest, starts = copy.copy(self), tuple(f"{one}/" for one in namespaces)
        rest.types = {
            name: kind for name, kind in self.types.items() if not name.startswith(starts)
        }
        return rest

    def best_effort_topics(self) -> set[str]:
        """The topics that some publisher offered with no promise of delivery."""
        return {
            one.topic
            for one in self._channels
            if set(re.findall(r"reliability:\s*(\w+)", one.qos)) - {"1", "reliable"}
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
        total = max(self.count(*topics), 1)
        number = broken = 0
        for name, store in self._stores.items():
            trouble = store.trouble
            for channel, recorded_ns, data in _guarded(store.messages(topics), self.path):
                number += 1
                self.fraction_read = min(number / total, 1.0)
                try:
                    if data[:4] == ZSTD_MAGIC:
                        data = zstd_decompressor().decompress(data)
                    content = _decoder(channel.kind, channel.language, channel.definition)(data)
                except Exception:
                    broken += 1
                else:
                    yield Message(channel.topic, recorded_ns / 1e9, content)
            if store.trouble != trouble:
                self.note(f"{name} {store.trouble}")
        if broken:
            self.note(f"{broken} messages cannot be decoded, and are left out")


@functools.lru_cache(maxsize=64)
def _decoder(kind: str, language: str, definition: str) -> Callable[[bytes], Any]:
    """By the bag's own definition, which may be older than ours, where it has one that parses.

    Only the types that are read get here, so no other topic can make a bag unreadable.
    """
    store = get_typestore(Stores.EMPTY)
    try:
        if language.endswith("idl"):
            for text in re.split(r"^={80}\nIDL: .*\n", definition, flags=re.MULTILINE):
                store.register(get_types_from_idl(text) if text.strip() else {})
        elif language.endswith("msg") and definition.strip():
            store.register(get_types_from_msg(definition, kind))
        store.get_msgdef(kind)
    except Exception:
        store = typestore()
    read = store.deserialize_ros1 if language == ros1.LANGUAGE else store.deserialize_cdr
    return lambda data: read(data, kind)


def _guarded(stored: Iterator[Any], path: str | Path) -> Iterator[Any]:
    try:
        yield from stored
    except MemoryError:
        raise
    except Exception as error:  # each storage library has errors of its own
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise InputError(f"{path} is damaged ({cause}); copy it again, whole.") from error


class SeveralTopicsError(InputError):
    """The user must choose among `topics`, with the flag `option`."""

    def __init__(self, path: str | Path, kinds: str, topics: list[str], option: str) -> None:
        super().__init__(
            f"{path} has several {kinds} topics: {', '.join(topics)}; choose with {option} TOPIC."
        )
        self.topics, self.option = topics, option
