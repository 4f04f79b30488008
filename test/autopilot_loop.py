"""The link between a stand-in autopilot and the tracker, in one process and with no ROS."""

import cmath
import functools
import math
from collections import Counter, deque
from dataclasses import dataclass, field

import numpy as np
from autopilot_peer import START_S, STEP_S, Aeroplane, Px4, Udp, degrees_of, place_of

from qmag_nav import FieldReading, GnssFix, OdometrySample, Status, Tracker, TrackerSettings
from qmag_nav.autopilot.link import Link
from qmag_nav.autopilot.settings import AutopilotSettings
from qmag_nav.autopilot.telemetry import Motion
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.localization.snapshot.total_field import TotalField
from qmag_nav.resources import shipped_file

GNSS_S, LATE_S = 30.0, 0.5


@functools.cache
def total_field():
    return TotalField(open_map(shipped_file("maps/synthetic.tif")), START_S, 300.0)


def field_nt(plane):
    """With 2 nT of noise, which leaves the aeroplane's own random numbers alone."""
    total, rng = total_field(), np.random.default_rng(round(plane.time_s * 10))
    pixel = total.field_map.grid.to_pixel(*degrees_of(plane.place_m))
    return float(total.at(*map(np.asarray, pixel))) + rng.normal(0, 2)


def in_shifting_wind(kind, seed=0, listens=False):
    """With the errors of a compass and a pitot tube. The wind shifts as GNSS ends."""
    aeroplane = Aeroplane(seed, shift_mps=cmath.rect(4, seed), shift_s=GNSS_S)
    return kind(Udp(listens), aeroplane, yaw_error_deg=2.0, pitot_scale=1.03)


@dataclass
class Flown:
    """Errors are against the truth, for each step without GNSS."""

    motions: list = field(default_factory=list)
    outcomes: Counter = field(default_factory=Counter)
    autopilot_m: list = field(default_factory=list)
    localizer_m: list = field(default_factory=list)  # complex, and NaN with no lock
    protection_m: list = field(default_factory=list)
    gains_m: list = field(default_factory=list)
    px4_sigma_m: list = field(default_factory=list)


def fly(kind, seconds, *, seed=0, event=lambda autopilot: None, **settings):
    """Readings come at 2 Hz, and each position reaches the link half a second late."""
    peer = in_shifting_wind(kind, seed)
    link = Link(AutopilotSettings(address=peer.wire.address, **settings))
    tracker = Tracker(total_field().field_map, TrackerSettings(odometry="air", odom_altitude_m=0))
    flown, truth, waiting, sum_m = Flown(gains_m=peer.gains_m), {}, deque(), 0j
    for step in range(1, round(seconds / STEP_S)):
        peer.has_gnss = peer.plane.time_s < GNSS_S
        event(peer)
        peer.step()
        now_s = START_S + peer.plane.time_s
        for sample in link.poll(now_s):
            if isinstance(sample, Motion):
                sum_m += _travel_m([*flown.motions[-1:], sample])
                flown.motions.append(sample)
                pose = sum_m.real, sum_m.imag, sample.altitude_m, sample.turn.yaw_rad
                tracker.add_odometry(OdometrySample(sample.time_s, *pose))
            else:
                link.gnss_s = now_s
                tracker.add_fix(GnssFix(*sample[:3], sample.sigma_m))
        if step % 5 == 0:
            truth[now_s] = peer.plane.place_m
            tracker.add_reading(FieldReading(now_s, field_nt(peer.plane), 4.0))
        for one in tracker.update():
            link.gnss_alarm, is_locked = one.gnss_alarm, one.status is Status.LOCKED
            if is_locked:
                sigma_m = math.sqrt(np.linalg.eigvalsh(one.covariance_en_m2)[-1])
                waiting.append(GnssFix(one.time_s, one.latitude, one.longitude, sigma_m))
            if one.time_s > START_S + GNSS_S:
                found_m = place_of(one.latitude, one.longitude) if is_locked else math.nan
                flown.localizer_m.append(found_m - truth[one.time_s])
                flown.protection_m.append(one.protection_m)
        while waiting and now_s - waiting[0].time_s >= LATE_S:
            flown.outcomes[link.offer(waiting.popleft(), now_s)] += 1
        if peer.plane.time_s > GNSS_S:
            flown.autopilot_m.append(peer.error_m)
            if kind is Px4:
                flown.px4_sigma_m.append(math.sqrt(peer.covariance[0, 0]))
    link.close()
    peer.wire.close()
    return flown


def _travel_m(motions):
    first, last = (
        complex(*one.turn.apply(one.velocity_mps)[:2]) for one in (motions[0], motions[-1])
    )
    return (first + last) / 2 * (motions[-1].time_s - motions[0].time_s)
