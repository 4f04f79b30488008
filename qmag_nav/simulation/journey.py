"""A stretch of the simulated world, as the streams that a vehicle would log."""

import heapq
import itertools
import math
from collections.abc import Iterator, Mapping
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.drivers.simulated import SimulatedNV
from qmag_nav.errors import InputError
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.pipeline.events import (
    Event,
    ExtraSample,
    FollowerReadings,
    Log,
    Readings,
    VectorSample,
)
from qmag_nav.pipeline.formation.settings import FormationSettings
from qmag_nav.pipeline.ramsey_messages import readings_of
from qmag_nav.pipeline.windows import Offset, SensorEstimate, Ticket
from qmag_nav.sensing.batches import BatchResult
from qmag_nav.sensing.estimator import EstimatorSettings, FieldEstimator
from qmag_nav.sensing.head.batches import HeadEstimate
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.simulation.head import HeadKit
from qmag_nav.simulation.magnetic_vehicle import MagneticVehicle
from qmag_nav.simulation.world import World
from qmag_nav.tracks.truth import TruePlace

Stream = Iterator[tuple[float, Any]]
"""Items with the times at which a recorder would hear them."""

DEFAULT_DATE = "2025-06-01T10:00:00Z"
MOTOR_CURRENT = "motor_current_a"
_ODOMETRY_HZ = 20.0
_RELATIVE_HZ = 10.0
_LATENCY_S = 0.002
_AT_ONCE = 2000
_MOST_SAMPLES = 20_000_000


class RawResult(NamedTuple):
    """A batch of one sensor; with no result, the mark that ends its window."""

    ticket: Ticket
    result: BatchResult | None
    offset_m: Offset


class HeadWindow(NamedTuple):
    """A head's estimate, and the batches behind it."""

    name: str
    window: int
    estimate: HeadEstimate
    results: list[BatchResult]


class Journey(Log):
    """`duration_s` of the world, read by plain magnetometers with white noise.

    With `ramsey`, the sensors are NV centres run by the real estimator, a window after another.
    With `head`, the first sensor is a vector head, and the others are left out.
    """

    def __init__(
        self,
        world: World,
        duration_s: float,
        *,
        rate_hz: float = 10.0,
        noise_nt: float = 1.0,
        sensors: Mapping[str, Offset] | None = None,
        ramsey: tuple[SensorSettings, EstimatorSettings] | None = None,
        head: HeadKit | None = None,
    ) -> None:
        super().__init__(f"the simulated {world.settings.scenario}")
        if not (0 < duration_s < math.inf and 0 < rate_hz <= 1000 and 0 <= noise_nt <= 1000):
            raise InputError(
                "A journey needs a duration above 0 s, a rate above 0 and up to 1000 Hz, and noise "
                "from 0 to 1000 nT."
            )
        if duration_s * max(rate_hz, _ODOMETRY_HZ) > _MOST_SAMPLES:
            raise InputError(f"That is over {_MOST_SAMPLES:,} samples; shorten the journey.")
        self.world, self.duration_s = world, duration_s
        self.rate_hz, self.noise_nt, self.ramsey = rate_hz, noise_nt, ramsey
        self.head = head
        self.sensors = dict(sensors or world.sensor_offsets())
        interference_nt = world.settings.interference_nt
        self.vehicle = MagneticVehicle(world, interference_nt) if interference_nt else None
        self.followers = {
            name: Journey(one, duration_s, rate_hz=rate_hz, noise_nt=noise_nt, ramsey=ramsey)
            for name, one in ({} if world.name else world.followers()).items()
        }
        self.formation = FormationSettings(tuple(self.followers))

    def events(self, regressors: list[str] | None = None) -> Iterator[Event]:
        others = (one.as_follower() for one in self.followers.values())
        for time_s, item in self.merged(self.on_board(), self.odometry(), self.readings(), *others):
            self.clock_s = time_s
            if not isinstance(item, RawResult | HeadWindow):
                yield item

    def as_follower(self) -> Stream:
        """What the leader hears of it."""
        for time_s, item in self.merged(self.relative_poses(), self.readings()):
            if isinstance(item, Readings):
                item = FollowerReadings(item.time_s, item.readings, self.world.name)
            yield time_s, item

    def relative_poses(self) -> Stream:
        for times_s in self.times(_RELATIVE_HZ) if self.world.name else ():
            links = filter(None, map(self.world.relative_pose, times_s.tolist()))
            yield from ((link.time_s + _LATENCY_S, link) for link in links)

    def merged(self, *streams: Stream) -> Stream:
        for time_s, item in heapq.merge(*streams, key=itemgetter(0)):
            self.fraction_read = min((time_s - self.world.start_s) / self.duration_s, 1.0)
            yield time_s, item

    def true_place(self, time_s: float) -> TruePlace:
        return TruePlace(time_s, *self.world.pose(time_s)[:3])

    def times(self, rate_hz: float) -> Iterator[Array]:
        """The times of a stream at this rate, some at a time, with both ends."""
        count = math.floor(self.duration_s * rate_hz + 1e-9) + 1
        for first in range(0, count, _AT_ONCE):
            yield self.world.start_s + np.arange(first, min(first + _AT_ONCE, count)) / rate_hz

    def odometry(self) -> Stream:
        for times_s in self.times(_ODOMETRY_HZ):
            yield from ((time_s, self.world.odometry(time_s)) for time_s in times_s.tolist())

    def on_board(self) -> Stream:
        """The vector magnetometer and the motor's current, if the vehicle is magnetic."""
        if self.vehicle is None:
            return
        for times_s in self.times(self.rate_hz):
            sample = self.vehicle.sample(times_s)
            for time_s, (x, y, z), current_a in zip(
                times_s.tolist(), sample.vector_nt.tolist(), sample.motor_current_a, strict=True
            ):
                yield time_s, ExtraSample(MOTOR_CURRENT, time_s, float(current_a))
                if self.head is None:  # a head stands in for the fluxgate
                    yield time_s, VectorSample(time_s, (x, y, z))

    def readings(self, *, through_outage: bool = False) -> Stream:
        """`Readings`, and from NV sensors each `RawResult` too. In an outage: nothing, or NaN."""
        if self.head:
            yield from self._head_windows(self.head, through_outage)
            return
        if self.ramsey:
            yield from self._windows(*self.ramsey)
            return
        rng, variance_nt2 = self.world.rng("noise"), self.noise_nt**2
        for times_s in self.times(self.rate_hz):
            fields_nt = np.transpose([self._field_nt(at, times_s) for at in self.sensors.values()])
            fields_nt += rng.normal(0, self.noise_nt, fields_nt.shape)
            for time_s, row_nt in zip(times_s.tolist(), fields_nt.tolist(), strict=True):
                is_out = self.world.is_in_outage(time_s)
                readings = [
                    FieldReading(
                        time_s, math.nan if is_out else value, variance_nt2, offset_m, name
                    )
                    for value, (name, offset_m) in zip(row_nt, self.sensors.items(), strict=True)
                ]
                if through_outage or not is_out:
                    yield time_s + _LATENCY_S, Readings(time_s, readings)

    def _field_nt(self, offset_m: Offset, times_s: Array) -> Array:
        field_nt = self.world.field_nt(times_s, offset_m)
        if self.vehicle is None:
            return field_nt
        return field_nt + self.vehicle.sample(times_s, offset_m).added_nt

    def _windows(self, sensor: SensorSettings, settings: EstimatorSettings) -> Stream:
        world = self.world
        channels = {
            name: (
                FieldEstimator(sensor, settings),
                SimulatedNV(
                    sensor, partial(self._field_nt, offset_m), world.rng(f"shots of {name}")
                ),
            )
            for name, offset_m in self.sensors.items()
        }
        period_s = settings.budget_s + _LATENCY_S
        if period_s > self.duration_s:
            raise InputError(f"The journey is shorter than one window of {settings.budget_s:g} s.")
        for window in range(int(self.duration_s / period_s)):
            start_s = world.start_s + window * period_s
            if world.is_in_outage(start_s):
                continue
            batches, marks, group = [], [], []
            for name, (estimator, driver) in channels.items():
                driver.time_s, ticket = start_s, Ticket(name, 1, window, 0)
                while (batch := estimator.next_batch(driver.time_s)) is not None:
                    estimator.absorb(result := driver.run(batch))
                    batches.append((result.end_s, RawResult(ticket, result, self.sensors[name])))
                    ticket = ticket._replace(sequence=ticket.sequence + 1)
                marks.append(RawResult(ticket, None, self.sensors[name]))
                group.append(SensorEstimate(name, self.sensors[name], estimator.finish_window()))
            yield from sorted(batches, key=itemgetter(0))
            end_s = start_s + settings.budget_s + _LATENCY_S / 2
            yield from ((end_s, item) for item in (*marks, readings_of(group)))

    def _head_windows(self, kit: HeadKit, through_outage: bool) -> Stream:
        world, (name, offset_m) = self.world, next(iter(self.sensors.items()))
        if kit.budget_s > self.duration_s:
            raise InputError(f"The journey is shorter than one window of {kit.budget_s:g} s.")
        device = kit.aboard(world, name, offset_m)
        estimator = kit.estimator(device)
        for window in itertools.count():
            if device.time_s + kit.budget_s > world.start_s + self.duration_s:
                return
            if world.is_in_outage(device.time_s):
                device.time_s += kit.budget_s
                time_s, field_nt, variance_nt2 = device.time_s, math.nan, 0.0
                if not through_outage:
                    continue
            else:
                results = []
                while (batch := estimator.next_batch(device.time_s)) is not None:
                    results.append(device.run(batch))
                    estimator.absorb(results[-1])
                estimate = estimator.finish_window()
                yield device.time_s, HeadWindow(name, window, estimate, results)
                total = estimate.total
                time_s, variance_nt2 = total.time_s, total.variance_nt2
                field_nt = total.field_nt if total.valid else math.nan
            if math.isfinite(field_nt):
                yield device.time_s, VectorSample(time_s, tuple(estimate.vector_nt.tolist()))
            elif through_outage:
                yield device.time_s, VectorSample(time_s, (math.nan,) * 3)
            reading = FieldReading(time_s, field_nt, variance_nt2, offset_m, name)
            yield device.time_s, Readings(time_s, [reading])
