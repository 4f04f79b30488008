"""A node's subscriptions, and a cheap way to wait for them."""

import heapq
import struct
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_typestore

_typestore = cache(get_typestore)
_HOLD_S = 0.012  # how long an input may wait for others
_JITTER_S = 0.001
_BEATS = 64


class NotForTheExecutor(ReentrantCallbackGroup):
    """The group of the inputs that `InputWaiter` serves."""

    def can_execute(self, entity: Any) -> bool:
        return False


class Input:
    """A subscription that is reliable unless some publisher is not, who would go unheard.

    With `every_s`, a message stamped closer than that to the last one is dropped undecoded.
    With `is_plain`, a standard message may come as that class of `rosbags`, which cannot be
    published, but is decoded in a quarter of the time. It changes to one of the `other_kinds`, if
    that is what its publishers send.
    """

    def __init__(
        self,
        node: Node,
        kind: type,
        topic: str,
        callback: Callable[[Any], None],
        depth: int,
        *,
        group: Any = None,
        is_latched: bool = False,
        is_raw: bool = False,
        every_s: float = 0.0,
        is_plain: bool = False,
        other_kinds: Sequence[type] = (),
    ) -> None:
        self._node, self._kind, self._topic = node, kind, topic
        self._callback, self._depth, self._group = callback, depth, group
        self._is_latched, self._every_s, self._last_s = is_latched, every_s, -every_s
        self._is_raw = is_raw or is_plain or every_s > 0
        self._take = self._plain if is_plain else self._thin if every_s else callback
        self._kinds = {_type_name(one): one for one in (kind, *other_kinds)}
        self._type_name = _type_name(kind)
        self._subscribe(ReliabilityPolicy.RELIABLE)

    def follow_publishers(self) -> None:
        publishers = self._node.get_publishers_info_by_topic(self.subscription.topic_name)
        offered = {publisher.qos_profile.reliability for publisher in publishers}
        lossy = ReliabilityPolicy.BEST_EFFORT
        wanted = lossy if lossy in offered else ReliabilityPolicy.RELIABLE
        sent = {publisher.topic_type for publisher in publishers} & self._kinds.keys()
        name = min(sent) if sent and self._type_name not in sent else self._type_name
        is_other = (wanted, name) != (self._reliability, self._type_name)
        if offered and is_other and not self._is_latched:
            self._node.destroy_subscription(self.subscription)
            self._type_name, self._kind = name, self._kinds[name]
            self._subscribe(wanted)

    def received(self, until_s: float) -> Iterator[tuple[float, Callable[[Any], None], Any]]:
        """Each message with when it came, and its callback. The first to come later is the last."""
        one, came_s = self.subscription, until_s
        while 0 < came_s <= until_s and (taken := one.handle.take_message(one.msg_type, one.raw)):
            came_s = taken[1]["received_timestamp"] * 1e-9  # 0 if the middleware does not say
            yield came_s, one.callback, taken[0]

    def _subscribe(self, reliability: ReliabilityPolicy) -> None:
        self._reliability = reliability
        qos = QoSProfile(depth=self._depth, reliability=reliability)
        if self._is_latched:
            qos.durability = DurabilityPolicy.TRANSIENT_LOCAL
        self.subscription = self._node.create_subscription(
            self._kind,
            self._topic,
            self._take,
            qos,
            callback_group=self._group,
            event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
            raw=self._is_raw,
        )
        self.pointer = self.subscription.handle.pointer

    def _plain(self, data: bytes) -> None:
        try:
            message = _typestore(Stores.ROS2_JAZZY).deserialize_cdr(data, self._type_name)
        except (SerdeError, AssertionError, ValueError):  # it is stricter than rclpy
            message = deserialize_message(data, self._kind)
        self._callback(message)

    def _thin(self, data: bytes) -> None:
        # CDR opens with four bytes, the second of which gives the byte order; then the stamp.
        seconds, nanoseconds = struct.unpack_from("<iI" if data[1] & 1 else ">iI", data, 4)
        time_s = seconds + 1e-9 * nanoseconds
        if abs(time_s - self._last_s) >= self._every_s:
            self._last_s = time_s
            self._callback(deserialize_message(data, self._kind))


def _type_name(kind: type) -> str:
    return f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"


class Pace:
    """How fast answers are called for. Waking with cold caches costs more than giving one."""

    def __init__(self) -> None:
        self.received_s = 0.0  # of the message in hand, on the system's clock
        self._beats_s = deque([0.0] * _BEATS, maxlen=_BEATS)

    def beat(self) -> None:
        self._beats_s.append(self.received_s)

    def pause_s(self, now_s: float) -> float:
        """Until the last beat that the next one can wait for. Slow beats wait for none."""
        every_s = (self._beats_s[-1] - self._beats_s[0]) / (_BEATS - 1)
        span_s = (1 + _HOLD_S // every_s) * every_s + _JITTER_S if 0 < every_s < _HOLD_S else 0.0
        return min(max(self._beats_s[-1] + span_s - now_s, 0.0), span_s)


class InputWaiter:
    """Waits for the inputs alone, as `rclpy.wait_for_message` does for one.

    rclpy's executor lists all of a node's entities in Python twice for each message, which costs
    more than the localizer's own work. Its experimental events executor can hang or crash.
    """

    def __init__(self, node: Node, inputs: Sequence[Input], pace: Pace) -> None:
        self._inputs, self._pace = inputs, pace
        self._waits = rclpy_implementation.WaitSet(len(inputs), 0, 0, 0, 0, 0, node.context.handle)

    def serve(self, timeout_s: float) -> None:
        """Wait, then handle what has come, in the order of its arrival."""
        if pause_s := self._pace.pause_s(time.time()):
            time.sleep(pause_s)
        self._waits.clear_entities()
        for each in self._inputs:
            self._waits.add_subscription(each.subscription.handle)
        self._waits.wait(max(round(timeout_s * 1e9), 0))
        ready, now_s = self._waits.get_ready_entities("subscription"), time.time()
        queues = [each.received(now_s) for each in self._inputs if each.pointer in ready]
        for received_s, callback, message in heapq.merge(*queues, key=lambda one: one[0]):
            self._pace.received_s = received_s
            callback(message)
