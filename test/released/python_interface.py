"""What a Python program can rely on. Like its siblings, it imports by released paths alone."""

import ast
import dataclasses
import enum
import importlib
import inspect

import qmag_nav


def defined_names(source):
    """The public names that a module's source defines or lists in `__all__`."""
    names = set()
    for node in ast.parse(source).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            own = {n.id for target in targets for n in ast.walk(target) if isinstance(n, ast.Name)}
            names |= own
            if "__all__" in own and isinstance(node.value, ast.List):
                names |= set(ast.literal_eval(node.value))
    return sorted(name for name in names if not name.startswith("_"))


def load(address):
    """The object at "module:name"."""
    module, name = address.split(":")
    return getattr(importlib.import_module(module), name)


def public_addresses():
    return [f"qmag_nav:{name}" for name in qmag_nav.__all__]


def calls(thing):
    """How a function, or a class and each of its public members, is called."""
    if not inspect.isclass(thing):
        return {"()": _parameters(thing)}
    if issubclass(thing, enum.Enum):
        return {member.name: member.value for member in thing}
    if issubclass(thing, BaseException):
        return {base.__name__: "base" for base in thing.__mro__[1:-1]}
    found = {"()": _parameters(thing)}
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    for name in {*dir(thing), *fields} - set(dir(tuple)):
        if not name.startswith("_"):
            member = getattr(thing, name, None)
            is_method = inspect.isroutine(member) and callable(member)
            found[name] = _parameters(member) if is_method else "attribute"
    return found


def _parameters(function):
    named = [
        p
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) and p.name != "self"
    ]
    return {
        "in order": [p.name for p in named if p.kind is not p.KEYWORD_ONLY],
        "by name": {p.name: True for p in named if p.kind is not p.POSITIONAL_ONLY},
        "required": [p.name for p in named if p.default is p.empty],
    }


def settings():
    """The type of every setting by its full name, and the values that it takes."""
    from qmag_nav.ros.node_settings import NODE_SETTINGS

    from qmag_nav.cli.settings import KINDS

    return {
        spec.full_name: {
            "type": spec.kind.__name__ + "[]" * spec.is_sequence,
            "unit": spec.unit,
            "choices": list(spec.choices),
            "range": [spec.minimum, spec.maximum],
        }
        for kind in (*KINDS, *NODE_SETTINGS)
        for spec in kind.specs()
    }
