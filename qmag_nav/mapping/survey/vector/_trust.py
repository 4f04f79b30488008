"""Reasons not to believe a survey's components. Each function gives one, or an empty string."""

import cmath
import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.compass import SIZE_RATIO
from qmag_nav.geo.rotations import to_world
from qmag_nav.mapping.survey.readings import Survey, looks_total
from qmag_nav.text import figure

_FASTEST_LEVEL_MPS = 12.0
_AGREEMENT, _BETTER_BY = 0.7, 0.01  # mean cosines between a heading and the course
_LARGEST_CRAB_RAD = math.radians(35)
_LEAST_STRIDES = 8
_BETTER_FIT = 0.4  # of the variance that the stated heading leaves
_LEAST_SHARE = 0.05  # of the level field's variance, below which the stated heading is right
_LEAST_LEVEL_NT = 2500.0
_WILDEST_RATIO = 5.0  # in a potential field, the vector varies about 1.5 times as much as its size
_CONVENTION = (
    "yaw_rad must be radians anticlockwise from east (or x), or heading_deg degrees clockwise from "
    "north"
)


def doubt_of_units(survey: Survey) -> str:
    """`survey.field_nt` must still be as it was read."""
    assert survey.vector_nt is not None
    sizes_nt = np.linalg.norm(survey.vector_nt, axis=1)
    if not len(known_nt := sizes_nt[np.isfinite(sizes_nt)]):
        return "the components are empty"
    is_sound = looks_total(known_nt)
    if is_sound and looks_total(survey.field_nt):
        ratio = np.median(known_nt) / np.nanmedian(survey.field_nt)
        is_sound = 1 / SIZE_RATIO < ratio < SIZE_RATIO
    return (
        f"the components' size is about {np.median(known_nt):.5g} nT, which is not the total "
        "field; put their unit in their headings, as in mag_x_uT"
    ) * (not is_sound)


def doubt_of_attitude(survey: Survey, xy_m: Array, stride_m: float) -> str:
    """From the path, and from how the level field turns. The survey's vectors are all known."""
    assert survey.vector_nt is not None and survey.attitude_rad is not None
    square = np.floor(xy_m / stride_m)
    rows = np.flatnonzero(np.diff(square, axis=0, prepend=np.inf).any(axis=1))
    strides_m = xy_m[rows[2:]] @ [1, 1j] - xy_m[rows[:-2]] @ [1, 1j]
    is_stride = np.abs(strides_m) > stride_m / 2  # and not jitter across a square's edge
    middles, course_rad = rows[1:-1][is_stride], np.angle(strides_m[is_stride])
    if len(middles) < _LEAST_STRIDES:
        return ""
    if survey.time_s is not None and np.isnan(survey.attitude_rad[:, :2]).all():
        spans_s = np.abs(survey.time_s[rows[2:]] - survey.time_s[rows[:-2]])[is_stride]
        if (is_timed := spans_s > 0).mean() > 0.9:
            speed_mps = np.median(np.abs(strides_m[is_stride])[is_timed] / spans_s[is_timed])
            if speed_mps > _FASTEST_LEVEL_MPS:
                return (
                    f"a vehicle at {speed_mps:.0f} m/s tilts, which moves the components by up to "
                    "900 nT a degree, and the survey has no roll_rad and pitch_rad"
                )
    attitude_rad = survey.attitude_rad[middles]
    level_nt = to_world(attitude_rad * (1, 1, 0), survey.vector_nt[middles])
    return _against_course(attitude_rad[:, 2], course_rad) or _against_field(
        attitude_rad[:, 2], course_rad, level_nt[:, :2] @ [1, 1j]
    )


def _against_course(yaw_rad: Array, course_rad: Array) -> str:
    """A vehicle need not point where it goes, so only a steady pattern counts against it."""

    def agreement(heading_rad: Array) -> complex:
        return complex(np.exp(1j * (heading_rad - course_rad)).mean())

    stated = agreement(yaw_rad)
    others = {"runs clockwise": -yaw_rad}
    if np.ptp(yaw_rad) > 4 * math.pi:
        others["is in degrees"] = np.radians(yaw_rad)
        others["is in degrees and runs clockwise"] = -np.radians(yaw_rad)
    words = max(others, key=lambda words: abs(agreement(others[words])))
    if abs(agreement(others[words])) > max(_AGREEMENT, (1 + abs(stated)) / 2 + _BETTER_BY):
        return f"by the path, the heading {words}; {_CONVENTION}"
    if abs(stated) > _AGREEMENT and abs(crab_rad := cmath.phase(stated)) > _LARGEST_CRAB_RAD:
        return f"the heading stays {math.degrees(abs(crab_rad)):.0f}° off the path; {_CONVENTION}"
    return ""


def _against_field(yaw_rad: Array, course_rad: Array, level_nt: Array) -> str:
    """The level field turns one way as the vehicle turns the other, about the compass's offset."""

    def left_nt2(heading_rad: Array) -> float:
        design = np.column_stack([np.ones(len(level_nt)), np.exp(-1j * heading_rad)])
        fitted_nt = design @ np.linalg.lstsq(design, level_nt, rcond=1e-6)[0]
        return float(np.mean(np.abs(level_nt - fitted_nt) ** 2))

    if (stated_nt2 := left_nt2(yaw_rad)) < _LEAST_SHARE * level_nt.var():
        return ""
    if left_nt2(-yaw_rad) < _BETTER_FIT * stated_nt2:
        return (
            "the field turns with the heading and not against it, as for a sensor that is upside "
            "down or has y to the right; its axes must be forward, left and up"
        )
    if left_nt2(course_rad) < _BETTER_FIT * stated_nt2:
        return f"the field turns with the path and not with the heading; {_CONVENTION}"
    return ""


def doubt_of_result(world_nt: Array, offset_nt: Array) -> str:
    """From the field along east, north and up, once the compass's offset is out of it."""
    level_nt = np.linalg.norm(world_nt[:, :2].mean(axis=0))
    if level_nt < _LEAST_LEVEL_NT < np.linalg.norm(offset_nt[:2]) / 2:
        return (
            "the components do not turn with the heading, as if they were along the map's axes "
            "already; they must be along the vehicle's forward, left and up"
        )
    vector_nt = math.sqrt(world_nt.var(axis=0).sum())
    size_nt = float(np.linalg.norm(world_nt, axis=1).std())
    return (
        f"the components vary by {figure(vector_nt)} nT and their size by {figure(size_nt)} nT, so "
        "they show errors of heading or tilt more than they show the field"
    ) * (vector_nt > _WILDEST_RATIO * size_nt)
