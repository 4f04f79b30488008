"""Which of a bag's topics serve a use."""

import itertools
import re

from qmag_nav.errors import InputError, warn
from qmag_nav.pipeline import messages
from qmag_nav.pipeline.formation.messages import SharedPoses
from qmag_nav.pipeline.formation.settings import SHARED
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags.reader import Bag
from qmag_nav.recordings.stream._followers import namespace_of, without_followers
from qmag_nav.recordings.stream.samples import Choices, Placing, Wanted

_READING_TYPES = (bags.FIELD_ESTIMATES, bags.MAGNETIC_FIELD)
_POSES = (bags.POSE, bags.POSE_WITH_COVARIANCE)
_PLACES = {"fixes": (bags.NAV_SAT_FIX,), "poses": _POSES, "odometry": (bags.ODOMETRY,)}
# Where the vehicle should go, where it started, and the localizer's own answers.
_NO_PLACE = re.compile(
    r"goal|target|setpoint|waypoint|desired|initial_?pose|origin|(\b|_)home(\b|_)"
    r"|qmag/(fix|pose|best_pose|fusion/\w+)$|/(relative_pose|best_odometry|shared/\w+)$",
    re.IGNORECASE,
)
# Velocities that were asked for, or that come from a receiver.
_NO_MOTION = re.compile(r"cmd|command|setpoint|target|desired|reference|truth|gps|gnss|fix", re.I)
_SPARSE_S = 5.0  # between messages
_DENSER = 10


def choose_topics(bag: Bag, choices: Choices, wanted: Wanted) -> dict[str, list[str]]:
    """The topics by their roles, in the order in which a message that has several serves them."""
    roles: dict[str, list[str]] = {}
    places_topic = wanted.poses.topic if wanted.poses else None
    bag, choices, followers = without_followers(bag, choices, choices.odom_topic, places_topic)
    if wanted.regressors is not None and not bag.named("mag_vector", bags.MAGNETIC_FIELD):
        roles["vector"] = [_vector(bag, choices.vector_topic)]  # its refusal says the most
    readings = _readings(bag, choices, wanted) if wanted.field else []

    def own(name: str, kind: str) -> list[str]:
        return [own_topic(bag, readings[0], name, kind)] if readings else []

    if wanted.regressors is not None and not roles:
        name = choices.vector_topic or own("mag_vector", bags.MAGNETIC_FIELD)[0]
        roles["vector"] = [_vector(bag, name or "mag_vector")]
    roles["field"] = readings
    odometries = bag.topics_of(bags.ODOMETRY, excluding=bags.NOT_ODOMETRY)
    if wanted.odometry or wanted.odometry is None and (choices.odom_topic or odometries):
        roles |= _odometry(bag, choices, has_poses=bool(odometries))
    if wanted.fixes and (name := choices.gnss_topic or ""):
        roles["GNSS"] = [bag.find_topic(bags.NAV_SAT_FIX, wanted=name, option="--gnss-topic")]
    elif wanted.fixes:  # any other NavSatFix may be the truth, or the localizer's own answer
        fixes = own("gnss", bags.NAV_SAT_FIX)
        roles["GNSS"] = [one for one in fixes if not re.search("truth|reference", one, re.I)]
    if wanted.poses and (places := _places(bag, wanted.poses)):
        roles["places"] = [places]
        if wanted.attitude and "odometry" not in roles and bag.types[places] != bags.NAV_SAT_FIX:
            roles["tilt"] = [one for one in odometries if one != places][:1]
    roles["base station"] = [
        one for one in own("base_station", bags.MAGNETIC_FIELD) if one not in readings
    ]
    if choices.read_guess:
        roles["start"] = own("initialpose", bags.POSE_WITH_COVARIANCE)
    if wanted.is_live and wanted.odometry:
        roles |= followers
        shared = f"{namespace_of(readings[0])}/{SHARED}"
        roles["shared poses"] = [
            shared + one for one in SharedPoses.TOPICS if shared + one in bag.types
        ]
    roles["mounts"] = bag.named("/tf_static", bags.TRANSFORMS) if readings else []
    roles["regressors"] = []
    for name in wanted.regressors or ():
        roles["regressors"] += own(f"compensation/{name}", bags.FLOAT)
        if not all(roles["regressors"]):
            raise InputError(
                f"The calibration needs {name}, and {bag.path} has no std_msgs/Float64 topic "
                f"compensation/{name}; record it, or calibrate without it."
            )
    return {role: topics for role, topics in roles.items() if any(topics)}


def own_topic(bag: Bag, readings: str, name: str, kind: str) -> str:
    """The topic of this name in the readings' namespace; or anywhere, if no sensor owns it."""
    own = _namespace(readings)
    taken = set(map(_namespace, bag.topics_of(*_READING_TYPES, excluding=bags.NOT_READINGS)))
    found = {topic.removesuffix(name).strip("/"): topic for topic in bag.named(name, kind)}
    free = [topic for space, topic in found.items() if space not in taken]
    if own not in found and len(free) > 1:
        message = f"{bag.path} has several topics named {name}, and none of them is used."
        warn(message)
    return found.get(own) or (free[0] if len(free) == 1 else "")


def magnetometers(bag: Bag) -> list[str]:
    return bag.topics_of(*_READING_TYPES, bags.RAMSEY_RESULT, excluding=["base_station"])


def _namespace(topic: str) -> str:
    return namespace_of(topic).strip("/")


def _readings(bag: Bag, choices: Choices, wanted: Wanted) -> list[str]:
    """Raw results serve where the bag has nothing else, and then the vector magnetometer."""
    if choices.mag_topics:
        kinds = (*_READING_TYPES, bags.RAMSEY_RESULT)
        found = (bag.find_topic(*kinds, wanted=n, option="--mag-topic") for n in choices.mag_topics)
        return list(dict.fromkeys(found))
    others = [*bags.NOT_READINGS, *filter(None, [(choices.vector_topic or "").lstrip("/")])]
    order: list[tuple[tuple[str, ...], list[str]]] = [
        (_READING_TYPES, others),
        ((bags.RAMSEY_RESULT,), others),
        ((bags.MAGNETIC_FIELD,), ["base_station"]),
    ]
    order = order[2:] if wanted.field[0] == "mag_x" else order
    types, others = next(
        (one for one in order if bag.topics_of(*one[0], excluding=one[1])), order[0]
    )
    return [bag.find_topic(*types, option="--mag-topic", excluding=others)]


def _odometry(bag: Bag, choices: Choices, *, has_poses: bool) -> dict[str, list[str]]:
    """A twist serves where there is no `Odometry`, and comes with any attitude."""
    twists = bag.topics_of(*bags.TWISTS)
    others = [*bags.NOT_ODOMETRY, *(one.lstrip("/") for one in twists if _NO_MOTION.search(one))]
    kinds = [bags.ODOMETRY, *bags.TWISTS * bool(twists and (choices.odom_topic or not has_poses))]
    topic = bag.find_topic(
        *kinds, wanted=choices.odom_topic, option="--odom-topic", excluding=others
    )
    imus = bag.topics_of(bags.IMU)
    if topic not in twists or not (imus or choices.imu_topic):
        return {"odometry": [topic]}
    gyros = [one.lstrip("/") for one in imus if _is_bare_gyro(bag, one)]
    if len(gyros) == len(imus) and not choices.imu_topic:
        return {"odometry": [topic]}
    imu = bag.find_topic(bags.IMU, wanted=choices.imu_topic, option="--imu-topic", excluding=gyros)
    return {"odometry": [topic], "attitude": [imu]}


def _is_bare_gyro(bag: Bag, topic: str) -> bool:
    """An attitude filter too gives no orientation while it settles."""
    first = itertools.islice(bag.messages([topic]), 10_000)
    return all(message.content.orientation_covariance[0] < 0 for message in first)


def _vector(bag: Bag, name: str | None) -> str:
    """A bag's only magnetometer may be a vector one, whose size is then the reading."""
    every = magnetometers(bag)
    name = name or (every[0] if len(every) == 1 else "mag_vector")
    topic = bag.find_topic(bags.MAGNETIC_FIELD, wanted=name, option="--vector-topic")
    first = itertools.islice(bag.messages([topic]), 1000)
    if not any(messages.is_vector(messages.vector_nt(message.content)) for message in first):
        raise InputError(
            f"A calibration needs a vector magnetometer, and {topic} in {bag.path} fills one axis; "
            "record a vector one too, and name it with --vector-topic."
        )
    return topic


def _places(bag: Bag, poses: Placing) -> str:
    """Never a goal, nor a sparse topic beside a dense one, unless the user names it."""
    kinds = (bags.NAV_SAT_FIX, *_POSES, bags.ODOMETRY)
    if poses.topic:
        return bag.find_topic(*kinds, wanted=poses.topic, option=poses.option)
    topics = [one for one in bag.topics_of(*kinds) if not _NO_PLACE.search(one)]
    least = min(max(map(bag.count, topics), default=0) / _DENSER, bag.span_s / _SPARSE_S)
    topics = [one for one in topics if bag.count(one) >= least]
    groups = {kind: bag.topics_of(*types) for kind, types in _PLACES.items()}
    groups["truth"] = bag.named("ground_truth", *kinds["fixes" not in poses.kinds :])
    for kind in poses.kinds:
        if len(found := [one for one in groups[kind] if one in topics]) > 1 and poses.remedy:
            raise bags.SeveralTopicsError(bag.path, "possible", found, poses.option)
        if found:
            return found[0]
    if poses.remedy:
        raise InputError(
            f"{bag.path} has no topic that gives the vehicle's places all along; name one with "
            f"{poses.option} TOPIC. It holds {bag.contents()}."
        )
    return ""
