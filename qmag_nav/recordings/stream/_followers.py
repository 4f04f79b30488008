"""Which of a bag's namespaces are the followers in a formation, and which topics are theirs."""

import itertools
from dataclasses import replace

from qmag_nav.errors import InputError
from qmag_nav.pipeline.formation.settings import RELATIVE_POSE, frame_of, name_of
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags.reader import Bag
from qmag_nav.recordings.stream.samples import Choices

_READINGS = {
    "field_estimates": bags.FIELD_ESTIMATES,
    "mag": bags.MAGNETIC_FIELD,
    "ramsey/result": bags.RAMSEY_RESULT,
}
_MOST_TRANSFORMS = 5000  # any robot's bag may have two magnetometers and hours of /tf


def namespace_of(topic: str) -> str:
    return topic.replace("ramsey/result", "result").rpartition("/")[0]


def without_followers(
    bag: Bag, choices: Choices, *named: str | None
) -> tuple[Bag, Choices, dict[str, list[str]]]:
    """The leader's part of a bag and of the choices, and the followers' topics by role.

    Nothing is hidden from a user who has `named` a follower's topic.
    """
    every = [one for name, kind in _READINGS.items() for one in bag.named(name, kind)]
    spaces = _followers(bag, choices, set(map(namespace_of, every)))
    leaders = bag.without(spaces)

    def is_theirs(name: str | None) -> bool:
        kinds = bag.types.values()
        return bool(name and bag.named(name, *kinds) and not leaders.named(name, *kinds))

    theirs = list(filter(is_theirs, choices.mag_topics))
    own = [one for one in choices.mag_topics if one not in theirs]
    if any(map(is_theirs, named)) or (theirs and not own):
        return bag, choices, {}
    if own:
        every = [one for name in theirs for one in bag.named(name, *_READINGS.values())]
    roles: dict[str, list[str]] = {"followers": [], "relative poses": []}
    for space in spaces:
        if found := [one for one in every if namespace_of(one) == space]:
            estimated = [one for one in found if bag.types[one] != bags.RAMSEY_RESULT]
            roles["followers"] += estimated or found
            poses = _relative_poses(bag, space) or bag.named("/tf", bags.TRANSFORMS)
            roles["relative poses"] += set(poses) - set(roles["relative poses"])
    return leaders, replace(choices, mag_topics=own), roles


def _followers(bag: Bag, choices: Choices, spaces: set[str]) -> list[str]:
    """Of the namespaces with readings: those given, or else those that have a relative pose."""
    if given := set(map(name_of, choices.formation.followers)):
        if not (found := sorted(one for one in spaces if name_of(one) in given)):
            raise InputError(
                f"{bag.path} has no readings of any of formation.followers; it holds "
                f"{bag.contents()}."
            )
        return found
    rest = {frame_of(one): one for one in spaces if not (one and _relative_poses(bag, one))}
    transforms = bag.messages(bag.named("/tf", bags.TRANSFORMS)) if len(rest) > 1 else ()
    for message in itertools.islice(transforms, _MOST_TRANSFORMS):
        for one in message.content.transforms:
            if (frame := one.child_frame_id.lstrip("/")) != choices.base_frame:
                rest.pop(frame, None)
    # Where every vehicle has a frame, nothing says who leads.
    return sorted(spaces - set(rest.values())) if rest else []


def _relative_poses(bag: Bag, space: str) -> list[str]:
    return bag.named(f"{space}/{RELATIVE_POSE}", bags.POSE_WITH_COVARIANCE)
