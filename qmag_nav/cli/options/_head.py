"""Opening a sensor or a head from the command line."""

from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.config_file import load_settings
from qmag_nav.drivers.registry import open_driver, settings_class
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.sensing.ramsey import SensorSettings


def head_settings(
    config: Path | None, preset: str | None = None, **sensor_flags: Any
) -> tuple[HeadSettings, SensorSettings]:
    """The `head` section, and the `sensor` section over its preset."""
    head = load_settings(HeadSettings, config, preset=preset)
    return head, load_settings(head.sensor_kind, config, **sensor_flags)


def open_device(
    driver: str, config: Path | None, seed: int, flags: dict[str, Any] | None = None, **offered: Any
) -> Any:
    """The back end, with its own section of the file. `flags` override that section."""
    kind = settings_class(driver)
    settings = load_settings(kind, config, **flags or {}) if kind else None
    return open_driver(driver, settings=settings, rng=np.random.default_rng(seed), **offered)
