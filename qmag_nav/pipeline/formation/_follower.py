"""A follower's own localizer: it passes the shared pose on, and goes on alone from the last."""

import math
from collections import deque

from qmag_nav.localization.estimate import PROTECTION_SIGMAS, Estimate, Status, within_limit
from qmag_nav.localization.inputs import FieldReading, StartGuess
from qmag_nav.localization.mixture import major_variance
from qmag_nav.localization.tracker import Tracker

_MOST_HELD = 50_000


class Handover:
    """Stands before the tracker. With no shared poses, the readings pass straight through.

    A shared pose holds the readings up to its stamp, so it replaces the belief, and they are
    dropped. Later ones are held back until the next shared pose holds them too, or none comes.
    """

    def __init__(self, tracker: Tracker, late_s: float) -> None:
        self._tracker, self._late_s = tracker, late_s
        self.reset()

    def reset(self) -> None:
        self.followed: Estimate | None = None
        self._shared: deque[Estimate] = deque()
        self._held: deque[FieldReading] = deque(maxlen=_MOST_HELD)
        self._first_s = math.inf
        self._now_s = self._heard_s = self._counted_s = self._answered_s = -math.inf

    @property
    def state(self) -> str:
        return "followed" if self.followed else "lost" if self._counted_s > -math.inf else "none"

    def see_odometry(self, time_s: float) -> None:
        self._first_s, self._now_s = min(self._first_s, time_s), max(self._now_s, time_s)

    def add(self, shared: Estimate) -> None:
        if shared.time_s < self._first_s:  # no odometry could carry it on
            return
        if abs(shared.time_s - self._now_s) <= self._late_s:
            self._shared.append(shared)
            self._heard_s = self._now_s if shared.status is Status.LOCKED else -math.inf
        elif shared.status is Status.LOCKED:
            reason = "shared poses stamped over formation.late_s from the odometry"
            self._tracker.counts[reason] += 1

    def update(self, readings: list[FieldReading], *, finish: bool = False) -> list[Estimate]:
        self._held += readings
        estimates = []
        while self._shared and self._shared[0].time_s <= self._now_s:
            estimates += self._take(self._shared.popleft())
        while self._held and self._held[0].time_s <= self._counted_s:
            self._held.popleft()
        if finish or not (self._shared or self._now_s - self._heard_s <= self._late_s):
            self.followed = None
            while self._held:
                if not (reading := self._held.popleft()).time_s <= self._counted_s:
                    self._tracker.add_reading(reading)
                    self._answered_s = max(self._answered_s, reading.time_s)
        return estimates + self._tracker.update()

    def _take(self, shared: Estimate) -> list[Estimate]:
        if shared.status is Status.LOCKED and shared.time_s > self._answered_s:
            self.followed = shared
            self._counted_s = self._answered_s = shared.time_s
            owed = self._start_from(shared, trusted=True)
            return [*owed, within_limit(shared, self._tracker.settings.alert_limit_m)]
        # The leader takes its word back, unless it only lacks a relative pose or is over its limit.
        is_doubted = shared.status is not Status.SEARCHING and math.isnan(shared.protection_m)
        if self.followed and is_doubted:
            self._start_from(self.followed, trusted=False)
            self.followed = None
        return []

    def _start_from(self, shared: Estimate, *, trusted: bool) -> list[Estimate]:
        """Returns the estimates that the tracker still owed for earlier times."""
        sigma_m = math.sqrt(major_variance(shared.covariance_en_m2))
        sigma_m = max(sigma_m, shared.protection_m / PROTECTION_SIGMAS)
        yaw_rad = shared.yaw_rad, math.sqrt(shared.yaw_variance_rad2)
        owed = self._advance(shared.time_s)  # or the start would apply at an earlier fix
        self._tracker.search_again()  # or the start would narrow a lock on the same readings
        self._tracker.set_start(
            StartGuess(shared.latitude, shared.longitude, sigma_m, *yaw_rad, trusted)
        )
        self._advance(shared.time_s)
        return [one for one in owed if one.time_s < shared.time_s]

    def _advance(self, time_s: float) -> list[Estimate]:
        """A start applies at the next reading, so an empty one pins it to a time."""
        counts = self._tracker.counts.copy()
        self._tracker.add_reading(FieldReading(time_s, math.nan))
        estimates = self._tracker.update()
        for reason in ("empty readings", "readings without odometry"):
            self._tracker.counts[reason] = counts[reason]
        return estimates
