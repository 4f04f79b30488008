"""Writes `pinned/` and `stored/`. Run it with a release's code, never to make a test pass.

With that release built and activated, and `launch` installed:

    PYTHONPATH=$PYTHONPATH:RELEASE/test:THIS_CHECKOUT/test python -m released.record
"""

import ast
import json
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
from released import command_interface, python_interface, ros_interface, stored_content
from released.pins import FOLDER, STORED
from ros_harness import Ros

import qmag_nav

RELEASE = Path(qmag_nav.__file__).parents[1]
_INTERNAL = "qmag_nav.localization.tracking."
_TRAINING = "training: {classifier_steps: 5, bins: 8, subranges: 1, rounds: 1, decisions: 16}"


def write(name, pins):
    """A line for each entry, so that a search shows one whole."""
    lines = [
        f"{json.dumps(key)}: {json.dumps(pins[key], sort_keys=True, ensure_ascii=False)}"
        for key in sorted(pins)
    ]
    (FOLDER / "pinned" / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def modules():
    found = {}
    for path in (RELEASE / "qmag_nav").rglob("*.py"):
        name = ".".join(path.relative_to(RELEASE).with_suffix("").parts).removesuffix(".__init__")
        if not f"{name}.".startswith(_INTERNAL):
            found[name] = " ".join(python_interface.defined_names(path.read_text("utf-8")))
    return found


def documented_addresses():
    pages = [RELEASE / "README.md", *(RELEASE / "docs").glob("*.md")]
    lines = [re.findall(r"^from qmag_nav.*", page.read_text("utf-8"), re.M) for page in pages]
    imports = [ast.parse(line).body[0] for found in lines for line in found]
    return [f"{each.module}:{alias.name}" for each in imports for alias in each.names]


def write_survey():
    """Five draped lines over a smooth field."""
    north_m, east_m = (axis.ravel() for axis in np.mgrid[-80:81:40, -100:101:10])
    table = [
        47 + north_m / 111_200,
        8 + east_m / 75_900,
        300 + east_m / 20 + 3,
        80 * np.sin(east_m / 70) * np.cos(north_m / 90),
        north_m // 40 + 3,
    ]
    header = "latitude,longitude,altitude_m,field_nt,line"
    formats = "%.7f,%.7f,%.1f,%.2f,%d"
    np.savetxt(STORED / "survey.csv", np.transpose(table), formats, header=header, comments="")


def write_stored(scratch):
    shutil.rmtree(STORED, ignore_errors=True)
    STORED.mkdir()
    write_survey()
    (scratch / "small.yaml").write_text(_TRAINING + "\nestimator: {budget_s: 0.1}")
    lines = [
        "map grid {to}/survey.csv --cell-m 20 --out {to}/surveyed.tif",
        "map prepare {to}/surveyed.tif --date 2025-06-01 --out {to}/prepared.qmap",
        "simulate --manoeuvres --interference-nt 200 --out {scratch}/turns.csv",
        "calibrate {scratch}/turns.csv --extra motor_current_a --plot {scratch}/fit.png "
        "--out {to}/calibration.json",
        "train --config {scratch}/small.yaml --curve {scratch}/curve.png --out {to}/weights.npz",
    ]
    for name in stored_content.BAGS:
        readings, storage = name.split("_")
        lines.append(
            f"simulate --duration-s 0.3 --readings {readings} --storage {storage} "
            f"--config {{scratch}}/small.yaml --out {{to}}/{name}"
        )
    for line in lines:
        command_interface.run(line, to=STORED, scratch=scratch)


def record(scratch):
    (FOLDER / "pinned").mkdir(exist_ok=True)
    write_stored(scratch)
    write("stored", {name: read() for name, read in stored_content.contents().items()})
    write("readings", {name: stored_content.readings_of(name) for name in stored_content.BAGS})
    write("modules", modules())
    addresses = {*python_interface.public_addresses(), *documented_addresses()}
    write(
        "calls", {each: python_interface.calls(python_interface.load(each)) for each in addresses}
    )
    write("settings", python_interface.settings())
    write("commands", command_interface.commands())
    runs = command_interface.RUNS
    write("outputs", {name: command_interface.outputs(name, scratch) for name in runs})
    write("messages", ros_interface.messages())
    write("launch_options", ros_interface.launch_options())
    write("launch", {f: ros_interface.launch_arguments(f) for f in ros_interface.LAUNCH_FILES})
    with Ros(scratch) as ros:
        ros_interface.start_nodes(ros)
        write("parameters", {n: ros_interface.parameters(ros, n) for n in ros_interface.NODES})
        write("topics", {node: ros_interface.topics(ros, node) for node in ros_interface.NODES})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        record(Path(folder))
