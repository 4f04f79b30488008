"""What a Python program can rely on. Like its siblings, it imports by released paths alone."""

import dataclasses
import enum
import importlib
import inspect
import typing


def load(address):
    """The object at "module:name"."""
    module, name = address.split(":")
    return getattr(importlib.import_module(module), name)


def calls(thing):
    """How a function, or a class and each of its public members, is called."""
    if not inspect.isclass(thing) or typing.get_origin(thing):
        return {"()": _parameters(thing)} if inspect.isfunction(inspect.unwrap(thing)) else {}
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
    from qmag_nav.cli.settings import KINDS
    from qmag_nav.ros.node_settings import NODE_SETTINGS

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
