"""Sensor back ends by name, or a lab's own by import path."""

import importlib
import inspect
import time
from collections.abc import Callable
from typing import Any

from qmag_nav.drivers.base import HeadDriver, RamseyDriver, ScalarDriver
from qmag_nav.errors import InputError
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.settings import Settings, suggestion

BACK_ENDS = {
    "simulated": "qmag_nav.drivers.simulated:SimulatedNV",
    "swabian": "qmag_nav.drivers.swabian.bench:SwabianBench",
    "quspin": "qmag_nav.drivers.quspin:QuSpinQTFM",
    "simulated-head": "qmag_nav.drivers.simulated_head.head:SimulatedHead",
    "swabian-head": "qmag_nav.drivers.swabian.head:SwabianHead",
}


def driver_class(name: str) -> type[RamseyDriver] | type[HeadDriver] | type[ScalarDriver]:
    """The class of a built-in back end, or of `package.module:Class`. No device is touched."""
    path = BACK_ENDS.get(name, name)
    module_name, _, class_name = path.rpartition(":" if ":" in path else ".")
    if not all(part.isidentifier() for part in (*module_name.split("."), class_name)):
        raise InputError(
            f"There is no driver {name!r}; {suggestion(name, BACK_ENDS)} "
            "Name your own as package.module:Class."
        )
    try:
        module = importlib.import_module(module_name)
    except ImportError as error:
        raise InputError(
            f"The driver {name} cannot be imported ({error}); install it or add it to PYTHONPATH."
        ) from error
    found = getattr(module, class_name, None)
    if not (
        isinstance(found, type) and issubclass(found, RamseyDriver | HeadDriver | ScalarDriver)
    ):
        raise InputError(
            f"{module_name} has no subclass of RamseyDriver, HeadDriver or ScalarDriver named "
            f"{class_name}; check the import path."
        )
    if inspect.isabstract(found):
        missing = ", ".join(sorted(found.__abstractmethods__))
        raise InputError(f"The driver {name} is incomplete; define its method {missing}.")
    return found


def settings_class(name: str) -> type[Settings] | None:
    """The back end's own settings: its class attribute `settings_class`, if it has one."""
    return getattr(driver_class(name), "settings_class", None)


def open_driver(
    name: str,
    *,
    sensor: SensorSettings | None = None,
    settings: Settings | None = None,
    clock: Callable[[], float] = time.time,
    **offered: Any,
) -> RamseyDriver | HeadDriver | ScalarDriver:
    """Open a back end. Its constructor gets those of the keywords that it names.

    `clock` gives the Unix seconds to stamp with. The simulated ones need `field_nt` and `rng`.
    """
    kind = driver_class(name)
    if settings is None and (own_settings := settings_class(name)) is not None:
        settings = own_settings()
    offered |= {"sensor": sensor or SensorSettings(), "settings": settings, "clock": clock}
    signature = inspect.signature(kind)
    arguments = {key: value for key, value in offered.items() if key in signature.parameters}
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InputError(
            f"The driver {name} cannot be opened ({error}); its constructor may ask for "
            f"{', '.join(sorted(offered))}."
        ) from error
    return kind(**arguments)
