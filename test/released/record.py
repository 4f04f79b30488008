"""Writes the newest release's part of `pinned/` and `stored/`.

Run it with that release's code, never to make a test pass. With the release built and activated,
and `launch` and tf2_msgs installed, at the top of its checkout:

    PYTHONPATH=$PYTHONPATH:THIS_CHECKOUT/test python -m released.record
"""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

from released import command_interface, flights, python_interface, ros_interface, stored_content
from released.pins import FOLDER, RELEASES, STORED
from released.public_names import Checkout, is_internal
from released.storing import write_stored
from ros_harness import Ros

import qmag_nav

RELEASE, CODE = RELEASES[-1], Path(qmag_nav.__file__).parents[1]


def write(name, pins):
    """A line for each entry, so that a search shows one whole."""
    lines = [
        f"{json.dumps(key)}: {json.dumps(pins[key], sort_keys=True, ensure_ascii=False)}"
        for key in sorted(pins)
    ]
    path = FOLDER / "pinned" / RELEASE / f"{name}.json"
    path.parent.mkdir(exist_ok=True)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def record_python():
    """What is shown to users is pinned with its members, and the rest with its own call."""
    checkout = Checkout(CODE)
    shown = checkout.exported() | checkout.in_the_manual() | checkout.in_folder("benchmarks")
    modules, calls = {}, {}
    for address in sorted(shown | checkout.in_folder("launch") | checkout.between_packages()):
        if not is_internal(address):
            module, name = address.split(":")
            modules.setdefault(module, []).append(name)
            found = python_interface.calls(python_interface.load(address))
            if address not in shown:
                found = {key: call for key, call in found.items() if key == "()"}
            calls |= {address: found} if found else {}
    write("modules", {module: " ".join(names) for module, names in modules.items()})
    write("calls", calls)
    write("settings", python_interface.settings())


def record_files(scratch):
    shutil.rmtree(STORED / RELEASE, ignore_errors=True)
    write_stored(scratch)
    readers = stored_content.READERS[RELEASE]
    write("stored", {name: read(STORED / RELEASE / name) for name, read in readers.items()})
    bags = [name for name, read in readers.items() if read is stored_content.of_bag]
    write("readings", {name: stored_content.readings_of(STORED / RELEASE / name) for name in bags})
    write("accuracy", {name: flights.figures(name, scratch) for name in flights.FLIGHTS})


def record_commands(scratch):
    write("commands", command_interface.commands())
    runs = command_interface.RUNS
    write("outputs", {name: command_interface.outputs(name, scratch) for name in runs})


def record_ros(scratch):
    assert ros_interface.has_transforms()
    write("messages", ros_interface.messages())
    write("launch_options", ros_interface.launch_options())
    write("launch", {f: ros_interface.launch_arguments(f) for f in ros_interface.LAUNCH_FILES})
    with Ros(scratch) as ros:
        ros_interface.start_nodes(ros)
        write("parameters", {n: ros_interface.parameters(ros, n) for n in ros_interface.NODES})
        write("topics", {node: ros_interface.topics(ros, node) for node in ros_interface.NODES})


if __name__ == "__main__":
    subprocess.run(["git", "diff", "--exit-code", RELEASE], cwd=CODE, check=True)
    record_python()
    for part in (record_files, record_commands, record_ros):
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder))
