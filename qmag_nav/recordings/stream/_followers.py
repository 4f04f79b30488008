"""Which of a bag's namespaces are the followers in a formation, and which topics are theirs."""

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


def followers(bag: Bag, choices: Choices) -> list[str]:
    """Those given; else those with a relative pose, and those with readings and a frame on /tf."""
    related = _namespaces(bag, RELATIVE_POSE, bags.POSE_WITH_COVARIANCE) - {""}
    reading = {one for name, kind in _READINGS.items() for one in _namespaces(bag, name, kind)}
    if given := set(map(name_of, choices.formation.followers)):
        if not (found := sorted(one for one in reading | related if name_of(one) in given)):
            raise InputError(f"{bag.path} has none of formation.followers: {bag.contents()}.")
        return found
    rest = {frame_of(one): one for one in reading - related}
    if len(rest) > 1:
        for message in bag.messages(bag.named("/tf", bags.TRANSFORMS)):
            for one in message.content.transforms:
                if (frame := one.child_frame_id.lstrip("/")) != choices.base_frame:
                    rest.pop(frame, None)
    # Vehicles that all have a frame may each go their own way: nothing says who leads.
    return sorted(
        (reading | related) - {*rest.values()} if len(rest) == 1 else related if rest else ()
    )


def follower_roles(bag: Bag, namespaces: list[str]) -> dict[str, list[str]]:
    """Raw results serve where a follower has no other readings."""
    readings, places = [], []
    for space in namespaces:
        found = [
            one for name, kind in _READINGS.items() for one in bag.named(f"{space}/{name}", kind)
        ]
        readings += [one for one in found if bag.types[one] != bags.RAMSEY_RESULT] or found
        own = bag.named(f"{space}/{RELATIVE_POSE}", bags.POSE_WITH_COVARIANCE)
        places += own or bag.named("/tf", bags.TRANSFORMS)
    return {"followers": readings, "relative poses": list(dict.fromkeys(places))}


def _namespaces(bag: Bag, name: str, kind: str) -> set[str]:
    return {topic.removesuffix(name).rstrip("/") for topic in bag.named(name, kind)}
