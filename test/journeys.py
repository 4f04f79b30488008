"""Simulated logs for the tracker's tests, and their errors against the truth."""

from dataclasses import dataclass, field, replace

import numpy as np

from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.localization.inputs import FieldReading, StartGuess
from qmag_nav.localization.tracker import Tracker
from qmag_nav.simulation.world import SimulationSettings, World

START_S = 1_715_000_000.0


def survey_map(seed=0):
    """8 km square, in cells of 50 m."""
    return synthetic_map(np.random.default_rng(seed), shape=(160, 160))


@dataclass
class Journey:
    """Readings (a list for each time), odometry and true poses, at the same times."""

    readings: list
    odometry: list
    truth: list
    fixes: dict = field(default_factory=dict)  # by row

    @classmethod
    def simulate(
        cls, field_map, seconds, *, rate_hz=2.0, noise_nt=1.0, start_s=START_S, **settings
    ):
        world = World(field_map, SimulationSettings(**settings), start_s)
        return cls.through(world, start_s + np.arange(0, seconds, 1 / rate_hz), noise_nt)

    @classmethod
    def through(cls, world, times_s, noise_nt=1.0, sensors=None):
        rng = world.rng("test noise")
        columns = []
        for name, offset in (sensors or world.sensor_offsets()).items():
            fields_nt = world.field_nt(times_s, offset) + rng.normal(0, noise_nt, len(times_s))
            pairs = zip(times_s.tolist(), fields_nt.tolist(), strict=True)
            columns.append([FieldReading(t, b, noise_nt**2, offset, name) for t, b in pairs])
        return cls(
            [list(row) for row in zip(*columns, strict=True)],
            [world.odometry(time_s) for time_s in times_s.tolist()],
            [world.pose(time_s) for time_s in times_s.tolist()],
        )

    def with_fields(self, change):
        """`change(row number, reading)` gives each reading's new field."""
        readings = [
            [replace(reading, field_nt=change(row, reading)) for reading in group]
            for row, group in enumerate(self.readings)
        ]
        return replace(self, readings=readings)

    def part(self, first, end):
        return Journey(self.readings[first:end], self.odometry[first:end], self.truth[first:end])

    def guess(self, sigma_m, east_m=0.0, north_m=0.0):
        latitude, longitude = displace(*self.truth[0][:2], east_m, north_m)
        return StartGuess(float(latitude), float(longitude), sigma_m)

    def feed(self, tracker):
        estimates = []
        for row, (sample, readings) in enumerate(zip(self.odometry, self.readings, strict=True)):
            tracker.add_odometry(sample)
            if row in self.fixes:
                tracker.add_fix(self.fixes[row])
            for reading in readings:
                tracker.add_reading(reading)
            estimates += tracker.update()
        return estimates + tracker.finish()

    def track(self, field_map, settings=None, start=None):
        return self.score(self.feed(Tracker(field_map, settings, start=start)))

    def score(self, estimates):
        assert len(estimates) == len(self.truth)
        places = np.array([(e.latitude, e.longitude) for e in estimates])
        miss_m = np.stack(offset_m(*np.array(self.truth)[:, :2].T, *places.T), axis=-1)
        covariance = np.array([e.covariance_en_m2 for e in estimates])
        weighted = np.linalg.solve(np.nan_to_num(covariance) + 1e-12 * np.eye(2), miss_m[..., None])
        return Score(
            estimates,
            np.array([str(e.status) for e in estimates]),
            np.hypot(*miss_m.T),
            np.sqrt(np.trace(covariance, axis1=1, axis2=2)),
            np.sum(miss_m * weighted[..., 0], axis=1),
        )


@dataclass
class Score:
    estimates: list
    status: np.ndarray
    error_m: np.ndarray
    sigma_m: np.ndarray
    nees: np.ndarray

    @property
    def locked(self):
        return self.status == "locked"

    @property
    def misled(self):
        """Rows that are locked and over 5σ off."""
        return self.locked & (self.nees > 25)
