"""The wheel holds all that the commands need, and the scripts name what a machine lacks."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]
SOURCES = "config maps msg qmag_nav LICENSE MANIFEST.in README.md pyproject.toml setup.py"
BUILT = shutil.ignore_patterns("__pycache__", "*.so")
WITHOUT_ROS = """
import sys
sys.modules["rclpy"] = sys.modules["torch"] = sys.modules["qmag_nav.msg"] = None
import qmag_nav
from qmag_nav.cli.main import main
from qmag_nav.resources import shipped_file

assert shipped_file("maps/synthetic.tif").is_relative_to(sys.argv[1]), qmag_nav.__file__
assert qmag_nav.Tracker  # with its compiled kernels
assert not main(["map", "info", str(shipped_file("maps/synthetic.tif"))])
assert not main("sense --field-nt 50000 --budget 0.05 --policy two-stage --out s.csv".split())
"""


def copy(names, folder):
    for name in names.split():
        if (CHECKOUT / name).is_dir():
            shutil.copytree(CHECKOUT / name, folder / name, ignore=BUILT)
        else:
            shutil.copy(CHECKOUT / name, folder / name)


def test_the_wheel_works_from_any_folder_with_no_ros(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    copy(SOURCES, source)
    wanted = {f"{p.relative_to(source)}" for p in (source / "qmag_nav").rglob("*") if p.is_file()}
    for folder in ("config", "maps", "msg"):
        wanted |= {f"qmag_nav/_data/{folder}/{path.name}" for path in (source / folder).iterdir()}
    build = f"from setuptools import build_meta; build_meta.build_wheel({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)

    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert wanted - set(wheel.namelist()) == set()
        wheel.extractall(site)
    environment = {**os.environ, "PYTHONPATH": str(site)}
    command = [sys.executable, "-c", WITHOUT_ROS, site]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "s.csv").read_text().startswith("estimate_nt")


@pytest.mark.parametrize(("missing", "words"), [("cmake", "CMake"), ("c++", "C++ compiler")])
def test_the_demo_names_a_missing_build_tool(tmp_path, missing, words):
    copy("scripts", tmp_path)
    tools = tmp_path / "tools"
    tools.mkdir()
    for name in ["bash", "cat", "cc", "c++", "cmake", "dirname", "make", "mkdir", "tr"]:
        if name != missing:
            (tools / name).symlink_to(shutil.which(name) or shutil.which("true"))
    run = subprocess.run(
        [tmp_path / "scripts" / "demo"], env={"PATH": str(tools)}, capture_output=True, text=True
    )
    assert run.returncode == 1
    assert words in run.stderr and "apt install" in run.stderr and run.stderr.count("\n") == 1


def test_an_older_ros_is_refused_in_one_line_before_anything_is_installed(tmp_path):
    copy("scripts", tmp_path)
    (tmp_path / "humble" / "share" / "rclpy").mkdir(parents=True)
    sourced = {"ROS_DISTRO": "humble", "AMENT_PREFIX_PATH": str(tmp_path / "humble")}
    run = subprocess.run(
        [tmp_path / "scripts" / "demo"], env=os.environ | sourced, capture_output=True, text=True
    )
    assert run.returncode == 1 and run.stderr.count("\n") == 1
    assert "Jazzy, not humble" in run.stderr and not list(tmp_path.glob(".venv*"))


def test_apt_and_the_robots_requirements_give_every_dependency_at_the_same_bound():
    listed = (CHECKOUT / "pyproject.toml").read_text().split("\ndependencies = [")[1].split("]")[0]
    needed = dict(re.findall(r'"(.+)>=(.+)"', listed))
    from_pip = dict(re.findall(r"(.+)>=(\S+)", (CHECKOUT / "requirements/robot.txt").read_text()))
    from_apt = re.findall(r"exec_depend>python3-(\w+)", (CHECKOUT / "package.xml").read_text())
    from_apt = [{"pil": "pillow"}.get(name, name) for name in from_apt]  # Debian's name for it
    assert from_pip.items() <= needed.items()
    assert set(needed) <= {*from_pip, *from_apt, *(f"py{name}" for name in from_apt)}
