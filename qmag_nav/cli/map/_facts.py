"""What the commands that make a map found and did, as JSON values and in words."""

import math
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.fieldmap import local
from qmag_nav.geo.frames import MapFrame
from qmag_nav.mapping.slam.drive import travelled_m
from qmag_nav.mapping.survey.gridding import GriddedSurvey
from qmag_nav.text import figure


def survey_facts(gridded: GriddedSurvey, *, removed_variation: bool) -> dict[str, Any]:
    def plain(values: dict[str, Any]) -> dict[str, Any]:
        return {name: None if math.isnan(value) else value for name, value in values.items()}

    field_map = gridded.field_map
    assert field_map.uncertainty_nt is not None
    return {
        "readings": gridded.readings,
        "dropped": dict(gridded.dropped),
        "lines": gridded.lines,
        "line_spacing_m": gridded.spacing_m,
        "removed_igrf": gridded.removed_igrf,
        "removed_variation": removed_variation,
        "levelling": plain(gridded.levelling._asdict()),
        "used_line_offsets": gridded.used_line_offsets,
        "used_heights": gridded.used_heights,
        "check": plain(gridded.check._asdict()),
        "is_local": field_map.grid.is_local,
        "rows": field_map.grid.shape[0],
        "cols": field_map.grid.shape[1],
        "gap_fraction": float(np.isnan(field_map.anomaly_nt).mean()),
        "altitude_m": field_map.altitude_m,
        "altitude_span_m": field_map.altitude_span_m,
        "median_uncertainty_nt": float(np.nanmedian(field_map.uncertainty_nt)),
        "vector": _vector_facts(gridded),
        "no_vector_because": gridded.vector_doubt or None,
    }


def stretch_words(path_m: Array, frame: MapFrame) -> str:
    """Such as "12 m from x 3.00, y 4.00 m to x 15.00, y 4.00 m"."""
    ends = np.transpose(frame.to_geodetic(path_m.real[[0, -1]], path_m.imag[[0, -1]]))
    start, end = (local.place_text(*one, is_local=frame is local.FRAME) for one in ends)
    return f"{travelled_m(path_m)[-1]:.0f} m from {start} to {end}"


def fact_lines(facts: dict[str, Any]) -> list[tuple[str, str]]:
    crossings, check = facts["levelling"], facts["check"]
    dropped = ", ".join(f"{count:,} {cause}" for cause, count in facts["dropped"].items())
    layout = f"on {facts['lines']:,} lines about" if facts["lines"] else "scattered about"
    removed = ["IGRF"] * facts["removed_igrf"] + ["base station"] * facts["removed_variation"]
    levelling = "no crossings used"
    if crossings["before_nt"] is not None:
        levelling = (
            f"{crossings['crossings']:,} crossings differ by {figure(crossings['before_nt'])} nT, "
        )
        is_applied = crossings["applied"]
        levelling += (
            f"and by {figure(crossings['after_nt'])} nT after" if is_applied else "left as they are"
        )
    altitude = "not stated" if facts["altitude_m"] is None else f"{facts['altitude_m']:g} m"
    if facts["altitude_span_m"]:
        altitude += ", draped from {:g} to {:g} m".format(*facts["altitude_span_m"])
    checked = "too few lines to leave one out"
    if check["points"]:
        checked = (
            f"lines left out miss by {figure(check['median_error_nt'])} nT (median); the "
            f"uncertainty is fitted to put {check['within_2_sigma']:.0%} of them within 2σ"
        )
    optimism = "with no tie lines, errors of place, height and level are only estimated"
    lines = {
        "Floor": facts["floor"],
        "Readings": f"{facts['readings']:,} {layout} {figure(facts['line_spacing_m'], 4)} m apart",
        "Left out": dropped,
        "Removed": ", ".join(removed) or "nothing",
        "IGRF": facts["igrf"],
        "Levelling": levelling + "; lines matched to their neighbours" * facts["used_line_offsets"],
        "Check": checked,
        "Caution": optimism if crossings["before_nt"] is None else "",
        "Altitude": altitude,
        "Map": "local, "
        * facts["is_local"]
        + f"{facts['rows']} rows by {facts['cols']} columns, {facts['gap_fraction']:.0%} gaps, "
        f"median uncertainty {figure(facts['median_uncertainty_nt'])} nT",
        **_vector_lines(facts["vector"], facts["no_vector_because"]),
    }
    return [(label, text) for label, text in lines.items() if text]


def _vector_facts(gridded: GriddedSurvey) -> dict[str, Any] | None:
    band_nt, iron = gridded.field_map.vector_uncertainty_nt, gridded.iron
    if band_nt is None or iron is None:
        return None
    return {
        "median_uncertainty_nt": np.nanmedian(band_nt, axis=(1, 2)).tolist(),
        "offset_nt": iron.offset_nt.tolist(),
        "offset_sigma_nt": [s if s < math.inf else None for s in iron.offset_sigma_nt.tolist()],
        "gain_error": float(np.linalg.norm(iron.gains - np.eye(3), 2)),
        "walks": len(iron.walk_offsets_nt),
        "walk_offset_nt": float(np.sqrt(np.mean(iron.walk_offsets_nt**2))),
    }


def _vector_lines(vector: dict[str, Any] | None, doubt: str | None) -> dict[str, str]:
    if vector is None:
        return {"Vector": f"none: {doubt}" * bool(doubt)}
    sigmas_nt = vector["offset_sigma_nt"]
    shown = [
        f"{offset_nt / 1e3:.1f} µT {axis}"
        for axis, offset_nt in zip(("forward", "left", "up"), vector["offset_nt"], strict=True)
        if abs(offset_nt) >= 50
    ]
    removed = [f"an offset of {', '.join(shown)}"] * bool(shown)
    removed += [f"gain errors of {vector['gain_error']:.1%}"] * bool(vector["gain_error"])
    if spread_nt := vector["walk_offset_nt"]:
        removed.append(f"{spread_nt / 1e3:.2g} µT between its {vector['walks']} recordings")
    compass = f"removed {'; '.join(removed)}"
    if sigmas_nt[0] is None:
        compass = f"{compass}; " * bool(removed) + "too few turns to show its offset"
        compass += "; calibrate it, and give --calibration"
    elif not removed:
        compass = f"the turns show no offset (1σ {max(sigmas_nt[:2]) / 1e3:.2g} µT)"
    east, north, up = map(figure, vector["median_uncertainty_nt"])
    return {"Compass": compass, "Vector": f"median uncertainty {east}, {north} and {up} nT"}
