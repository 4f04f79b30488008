"""An apt `ros2` runs the launch files under the system's Python, with nothing from pip."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]
FROM_ROS = {"ament_index_python", "launch", "launch_ros"}
ONLY_STDLIB = """
import importlib, sys

class Hider:
    def find_spec(self, name, path, target=None):
        if name.split(".")[0] not in {*sys.stdlib_module_names, "qmag_nav"}:
            raise ModuleNotFoundError(f"{name} is hidden", name=name)

sys.meta_path.insert(0, Hider())
for name in sys.argv[1:]:
    importlib.import_module(name)
"""


def imported(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def modules_of(path):
    """What a file that needs `launch` imports, in functions too. `launch` itself may be absent."""
    for name in imported(ast.walk(ast.parse(path.read_text()))):
        source = CHECKOUT / f"{name.replace('.', '/')}.py"
        if source.exists() and "launch.actions" in imported(ast.parse(source.read_text()).body):
            yield from modules_of(source)
        elif name.split(".")[0] not in FROM_ROS:
            yield name


@pytest.mark.parametrize("name", sorted(path.name for path in CHECKOUT.glob("launch/*.py")))
def test_a_launch_file_loads_with_the_packages_from_pip_hidden(name):
    modules = set(modules_of(CHECKOUT / "launch" / name))
    assert "qmag_nav.ros.launch.planner" in modules
    subprocess.run([sys.executable, "-c", ONLY_STDLIB, *modules], check=True)
