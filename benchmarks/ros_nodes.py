"""The nodes as processes on real DDS: lock, sensing share, latency, load and memory.

All is in wall time. Run after `source scripts/activate`, on an idle machine.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from sensor_msgs.msg import MagneticField

from qmag_nav.msg import FieldEstimateArray, MatchStatus
from qmag_nav.pipeline.messages import stamp_s

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))
from ros_harness import Ros, values_of  # noqa: E402
from ros_journey import Journey  # noqa: E402

SPAN_S = 30.0
LISTENER = """
import contextlib, rclpy
from nav_msgs.msg import Odometry
from sensor_msgs.msg import MagneticField

rclpy.init()
node = rclpy.create_node("listener", namespace="qmag")
node.create_subscription(Odometry, "odom", lambda _: None, 1000)
node.create_subscription(MagneticField, "mag", lambda _: None, 1000)
with contextlib.suppress(KeyboardInterrupt):
    rclpy.spin(node)
"""


def cpu_s(process):
    fields = Path(f"/proc/{process.popen.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_mb(process):
    pages = int(Path(f"/proc/{process.popen.pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def sensors(count):
    names = [f"s{number}" for number in range(count)]
    offsets = {
        f"offsets.{name}": [0.0, number - count / 2, 0.0] for number, name in enumerate(names)
    }
    return {"sensors": names, **offsets}


def watch(ros, nodes, count):
    """The share of wall time that a sensor spends on shots, and the nodes' use of a core."""
    arrays = ros.collect(FieldEstimateArray, "field_estimates")
    ros.wait_until(lambda: arrays and len(arrays[-1].estimates) == count, "every sensor")
    ros.wait_for_more(arrays, 3)
    first, before_s = len(arrays), {name: cpu_s(process) for name, process in nodes.items()}
    time.sleep(SPAN_S)
    cores = {name: (cpu_s(process) - before_s[name]) / SPAN_S for name, process in nodes.items()}
    seen = arrays[first - 1 :]
    span_s = stamp_s(seen[-1].header.stamp) - stamp_s(seen[0].header.stamp)
    estimates = [estimate for array in seen[1:] for estimate in array.estimates]
    share = sum(estimate.sensing_time for estimate in estimates) / count / span_s
    valid = np.mean([estimate.valid for estimate in estimates])
    return f"sensing {share:.1%} of wall time, {valid:.1%} valid; share of a core: " + ", ".join(
        f"{name} {core:.0%}" for name, core in cores.items()
    )


def lock(ros, _):
    poses, began_s = ros.collect(PoseWithCovarianceStamped, "pose"), time.monotonic()
    ros.start_pipeline()
    ros.wait_until(lambda: poses, "a lock")
    print(f"The default simulation locks after {time.monotonic() - began_s:.0f} s (target: 60 s)")


def share(ros, _):
    nodes = ros.start_pipeline(scenario="array")
    print(f"Four still sensors, 1.5 s windows (target: real time): {watch(ros, nodes, 4)}")
    for process in nodes.values():
        process.stop()
    nodes = ros.start_pipeline(sensors(4))
    print(f"Four moving sensors, 0.1 s windows (target: real time): {watch(ros, nodes, 4)}")


def load(ros, _):
    nodes = ros.start_pipeline({**sensors(8), "odometry_rate_hz": 200.0})
    ages_s = []
    ros.node.create_subscription(
        PoseWithCovarianceStamped,
        "pose",
        lambda pose: ages_s.append(time.time() - stamp_s(pose.header.stamp)),
        1000,
    )
    ros.wait_until(lambda: ages_s, "a lock")
    print(f"Eight sensors, 0.1 s windows, 200 Hz odometry: {watch(ros, nodes, 8)}")
    heard = {pair.key: pair.value for pair in ros.wait_for_report("localizer").values}
    first_ms, last_ms = (1e3 * np.median(third) for third in np.array_split(ages_s, 3)[::2])
    print(
        f"  odometry heard at {float(heard['odometry_rate_hz']):.0f} Hz; a pose is "
        f"{first_ms:.0f} ms behind its window's middle at first, and {last_ms:.0f} ms at the end "
        "(target: no growth)"
    )


def latency(ros, _):
    """A MagneticField at 50 Hz, each between two messages of 200 Hz odometry."""
    journey = Journey()
    ros.start_one("localizer", {"start": journey.place()})
    sent_s, delays_s = {}, []

    def on_pose(pose):
        delays_s.append(time.perf_counter() - sent_s[stamp_s(pose.header.stamp)])

    ros.node.create_subscription(PoseWithCovarianceStamped, "pose", on_pose, 1000)
    odometry, mag = ros.publisher(Odometry, "odom"), ros.publisher(MagneticField, "mag")
    began_s, tick = time.perf_counter(), 0
    while len(delays_s) < 50 * SPAN_S and tick < 400 * 300:
        time.sleep(max(began_s + tick / 400 - time.perf_counter(), 0))
        if tick % 2 == 0:
            odometry.publish(journey.odometry(tick / 400))
        elif tick % 8 == 1:
            message = journey.mag(tick / 400)
            sent_s[stamp_s(message.header.stamp)] = time.perf_counter()
            mag.publish(message)
        tick += 1
    median_ms, worst_ms = 1e3 * np.percentile(delays_s, [50, 99])
    print(
        f"Reading to pose while locked, {len(delays_s)} poses: median {median_ms:.1f} ms, "
        f"99th percentile {worst_ms:.1f} ms (target: at most 20 ms)"
    )


def cores(ros, _):
    """Both inputs at 100 Hz, beside a node that only listens to them, which is rclpy's own cost."""
    journey = Journey()
    nodes = {
        "localizer": ros.start_one("localizer", {"start": journey.place()}),
        "feeder": ros.start_one("feeder"),
        "listener": ros.command(sys.executable, "-c", LISTENER),
    }
    odometry = ros.publisher(Odometry, "odom", subscribers=3)
    mag = ros.publisher(MagneticField, "mag", subscribers=2)
    ros.wait_for_report("localizer")
    for time_s in np.arange(0, 80, 0.5).tolist():
        odometry.publish(journey.odometry(time_s))
        mag.publish(journey.mag(time_s))
    ros.wait_until(lambda: values_of(ros.wait_for_report("localizer"))["status"] == "locked")
    times_s = np.arange(80, 80 + SPAN_S / 2, 0.01).tolist()
    inputs = [one for t in times_s for one in (journey.odometry(t), journey.mag(t))]
    before_s, began_s = {name: cpu_s(one) for name, one in nodes.items()}, time.perf_counter()
    for tick, message in enumerate(inputs):
        time.sleep(max(began_s + tick / 200 - time.perf_counter(), 0))
        (odometry, mag)[tick % 2].publish(message)
    used = {name: (cpu_s(one) - before_s[name]) / (SPAN_S / 2) for name, one in nodes.items()}
    for name, core in used.items():
        print(f"{name:10} {core:5.1%} of a core, {core / used['listener']:.2f} of the listener's")


def memory(ros, minutes):
    nodes = ros.start_pipeline()
    for kind, topic in ((MatchStatus, "match_status"), (PathMessage, "path")):
        ros.node.create_subscription(kind, topic, lambda _: None, 1, raw=True)
    ros.wait_for_report("localizer", "locked")
    samples = []
    for _ in range(20):
        time.sleep(3 * minutes)
        samples.append([resident_mb(process) for process in nodes.values()])
    print(f"Resident MB at a quarter, half and all of {minutes:g} minutes (target: flat)")
    for name, sizes in zip(nodes, np.transpose(samples), strict=True):
        print(f"  {name:10} {sizes[4]:6.1f} {sizes[9]:6.1f} {sizes[-1]:6.1f}")


def main():
    parts = {part.__name__: part for part in (lock, share, load, latency, cores, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--minutes", type=float, default=20.0, help="length of the memory run")
    arguments = parser.parse_args()
    for name in arguments.only or parts:
        with tempfile.TemporaryDirectory() as folder, Ros(folder) as ros:
            parts[name](ros, arguments.minutes)
    print(f"Load average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")


if __name__ == "__main__":
    main()
