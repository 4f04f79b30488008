"""Imports run down the layers, never up."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "qmag_nav"
LAYERS = [
    {"cli", "ros"},
    {"report", "studies"},
    {"simulation", "planning", "training"},
    {"recordings", "tracks"},
    {"pipeline", "autopilot"},
    {"localization"},
    {"mapping"},
    {"drivers", "sensing", "compensation"},
    {"fieldmap"},
    {"geo"},
]
SOURCES = sorted(PACKAGE.rglob("*.py"))


def depth(name):
    return next((number for number, layer in enumerate(LAYERS) if name in layer), len(LAYERS))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def folder(path):
    return path.relative_to(PACKAGE).parts[0]


def test_every_folder_has_a_layer():
    assert {folder(path) for path in SOURCES if path.parent != PACKAGE} == set().union(*LAYERS)


def test_no_import_runs_up():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {'.'.join(name)}"
        for path in SOURCES
        for name in imports(path)
        if name[0] == "qmag_nav" and name[1:] and depth(name[1]) < depth(folder(path))
    ]
    assert not upward


@pytest.mark.parametrize(
    ("module", "owner"),
    [("rclpy", "ros"), ("qmag_nav.msg", "ros"), ("qmag_nav.srv", "ros"), ("torch", "training")],
)
def test_a_heavy_module_has_one_owner(module, owner):
    wanted = module.split(".")
    users = {folder(p) for p in SOURCES if any(n[: len(wanted)] == wanted for n in imports(p))}
    assert users == {owner}
