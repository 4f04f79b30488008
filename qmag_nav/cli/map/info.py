"""`qmag-nav map info`."""

import json
from typing import Any

from qmag_nav.cli.options import ConfigOption, JsonOption
from qmag_nav.cli.options.field_map import MapArgument, with_map_options
from qmag_nav.fieldmap.opening import MapSettings, open_map
from qmag_nav.fieldmap.summary import summarise
from qmag_nav.text import figure


@with_map_options
def command(
    map_path: MapArgument,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    *,
    map_settings: MapSettings,
) -> None:
    """Show a map's extent, CRS, cell size, range and gaps."""
    facts = summarise(open_map(map_path, map_settings))
    print(json.dumps(facts, indent=2) if as_json else _as_text(facts))


def _as_text(facts: dict[str, Any]) -> str:
    altitude = "not stated" if facts["altitude_m"] is None else "{altitude_m:g} m"
    if facts["altitude_span_m"]:
        altitude = "draped, {altitude_span_m[0]:g} to {altitude_span_m[1]:g} m"
    lines = {
        "Map": "{name}",
        "CRS": "{crs_name}" if "[" in facts["crs"] else "{crs_name} ({crs})",
        "Extent": "latitude {south:.5f} to {north:.5f}, longitude {west:.5f} to {east:.5f}",
        "Centre": "{centre[0]:.5f},{centre[1]:.5f}",
        "Size": "{rows} rows by {cols} columns",
        "Cell size": "{row_spacing_m:.6g} m between rows, {col_spacing_m:.6g} m between columns",
        "Altitude": altitude,
        "Anomaly": "{min_nt:.1f} to {max_nt:.1f} nT, standard deviation {std_nt:.1f} nT",
        "Gaps": "{gap_fraction:.1%} ({valid_cells:,} cells have a value)",
    }
    if facts["crs"] == "local":
        del lines["Centre"]
        lines["CRS"] = "local: x and y in metres, with no place on the Earth"
        lines["Extent"] = "x {x_m[0]:g} to {x_m[1]:g} m, y {y_m[0]:g} to {y_m[1]:g} m"
        lines = {label.replace("Anomaly", "Field"): text for label, text in lines.items()}
    if facts["median_uncertainty_nt"] is not None:
        lines["Uncertainty"] = f"median {figure(facts['median_uncertainty_nt'])} nT"
    lines["Vector"] = _vector_words(facts["vector"], is_local=facts["crs"] == "local")
    return "\n".join(f"{label:<12}{text.format(**facts)}" for label, text in lines.items())


def _vector_words(vector: dict[str, Any] | None, *, is_local: bool) -> str:
    if vector is None:
        return "none: only the field's size"
    axes = "xyz" if is_local else ("east", "north", "up")
    parts = zip(axes, vector["mean_nt"], vector["std_nt"], strict=True)
    words = ", ".join(f"{axis} {mean:,.0f} ± {std:,.0f}" for axis, mean, std in parts) + " nT"
    if sigmas_nt := vector["median_uncertainty_nt"]:
        words += f"; median uncertainty {', '.join(map(figure, sigmas_nt))} nT"
    return words
