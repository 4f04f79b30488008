"""The sensors heard so far, and the lane in which each is matched."""

import math

from qmag_nav.localization.tracking import constants

MOST_SENSORS = 256
_SILENT_S = 60.0  # after which a sensor makes room for one too many


class Roster:
    """A lane has a bias and a map error of its own. Each sensor gets one, while there are enough.

    Beyond that, neighbours share a lane, so the filter's size has a limit. Lane 0 is that of the
    first sensor, or the first that gives a vector.
    """

    def __init__(self, *, has_one_lane: bool = False) -> None:
        self._most = (1, 1) if has_one_lane else constants.MOST_LANES
        self._sensors: dict[str, tuple[bool, tuple[float, ...]]] = {}
        self._heard_s: dict[str, float] = {}
        self.lanes: dict[str, int] = {}
        self.is_vector: tuple[bool, ...] = ()  # for each lane
        self.nearest_up_m = 0.0  # of the sensor nearest the vehicle, as first heard

    def clear(self) -> None:
        self._sensors.clear()
        self._heard_s.clear()
        self._assign()

    @property
    def is_array(self) -> bool:
        return len(self.lanes) > 1

    def gives_vector(self, sensor_id: str) -> bool:
        return sensor_id in self._sensors and self._sensors[sensor_id][0]

    def hear(
        self, sensor_id: str, offset_m: tuple[float, ...], time_s: float, *, has_vector: bool
    ) -> None:
        if sensor_id not in self._sensors and len(self._sensors) >= MOST_SENSORS:
            quietest = min(self._heard_s, key=self._heard_s.__getitem__)
            if time_s - self._heard_s[quietest] < _SILENT_S:
                return
            del self._sensors[quietest], self._heard_s[quietest]
        self._heard_s[sensor_id] = time_s
        if sensor_id not in self._sensors or has_vector > self.gives_vector(sensor_id):
            self._sensors.pop(sensor_id, None)  # it goes last, so lane 0 keeps its compass
            self._sensors[sensor_id] = has_vector, offset_m
            self._assign()

    def _assign(self) -> None:
        self.lanes.clear()
        self.is_vector, offsets_m = (), [offset_m for _, offset_m in self._sensors.values()]
        self.nearest_up_m = min(offsets_m, key=lambda one: math.hypot(*one), default=(0,))[-1]
        for kind in (True, False):
            places = {name: place for name, (own, place) in self._sensors.items() if own == kind}
            heads = _spread_out(places, self._most[kind])
            for name, place in places.items():
                head = min(heads, key=lambda one: (one != name, math.dist(places[one], place)))
                self.lanes[name] = len(self.is_vector) + heads.index(head)
            self.is_vector += (kind,) * len(heads)


def _spread_out(places: dict[str, tuple[float, ...]], most: int) -> list[str]:
    """All in their order if they fit; else the first, and then always the farthest from those."""
    if len(places) <= most:
        return [*places]
    chosen, apart_m = [next(iter(places))], dict.fromkeys(places, math.inf)
    while len(chosen) < most:
        del apart_m[chosen[-1]]
        last = places[chosen[-1]]
        apart_m = {name: min(was, math.dist(places[name], last)) for name, was in apart_m.items()}
        chosen.append(max(apart_m, key=apart_m.__getitem__))
    return chosen
