"""Position from the Earth's magnetic field, with no satellites."""

import importlib
import pkgutil
from typing import Any

from qmag_nav.moved import keep_old_paths

# A Python started in the checkout finds this folder first; the generated messages are in the
# built copy of the package.
__path__ = pkgutil.extend_path(__path__, __name__)
__version__ = "0.1.0"
keep_old_paths()

# Imported on first use, so that a node loads only what it needs.
_MODULES = {
    "Candidate": "localization.estimate",
    "Diagnosis": "localization.tracking.diagnosis",
    "Estimate": "localization.estimate",
    "EstimatorSettings": "sensing.estimator_settings",
    "FieldEstimator": "sensing.estimator",
    "FieldMap": "fieldmap.field_map",
    "FieldReading": "localization.inputs",
    "GaussianSum": "localization.mixture",
    "GnssFix": "localization.inputs",
    "Innovation": "localization.models",
    "InputError": "errors",
    "InputWarning": "errors",
    "Leg": "localization.models",
    "Lesson": "compensation.learning.lesson",
    "MapSettings": "fieldmap.map_settings",
    "MatchingSettings": "localization.snapshot.settings",
    "Measurement": "localization.models",
    "Motion": "localization.estimate",
    "OdometrySample": "localization.inputs",
    "SensorSettings": "sensing.ramsey",
    "SimulatedNV": "drivers.simulated",
    "SnapshotMatcher": "localization.snapshot.matcher",
    "StartGuess": "localization.inputs",
    "StateBlock": "localization.models",
    "Status": "localization.estimate",
    "Tracker": "localization.tracker",
    "TrackerSettings": "localization.tracker_settings",
    "Transition": "localization.models",
    "VehicleTerms": "localization.inputs",
    "localize": "tracks.offline",
    "open_map": "fieldmap.opening",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'qmag_nav' has no attribute {name!r}")
    return getattr(importlib.import_module(f"qmag_nav.{_MODULES[name]}"), name)
