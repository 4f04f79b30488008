"""Test sites on a map, and four simulated NV sensors on the corners of a site's cell."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.frames import to_ecef
from qmag_nav.localization.snapshot.cell_search import ALL_CORNERS, CellSearch
from qmag_nav.localization.snapshot.layers import MapLayers
from qmag_nav.localization.snapshot.map_index import MapIndex
from qmag_nav.sensing.estimator import FieldEstimator
from qmag_nav.sensing.estimator_settings import EstimatorSettings
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.studies.sensing import measure_afresh

PAPER_SITES = {
    "Minot": (48.233, -101.296),
    "Raleigh": (35.780, -78.639),
    "Sacramento": (38.582, -121.494),
    "San Antonio": (29.424, -98.494),
}
_EARTH_RADIUS_M = 6.371e6


@dataclass(frozen=True)
class Site:
    """A named cell, by the flat index of its upper left node."""

    name: str
    cell: int


@dataclass(frozen=True, eq=False)
class Measurement:
    """What the estimators gave at LL, LR, UL and UR. An estimate that was not valid is NaN."""

    site: Site
    budget_s: float
    run: int
    field_nt: Array
    variance_nt2: Array


class Ground:
    """An indexed map at one date, with the sites to test on it.

    Without `places` (name: latitude, longitude), the sites are the paper's cities that the map
    covers, or else four cells spread over it.
    """

    def __init__(
        self,
        field_map: FieldMap,
        time_s: float,
        places: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self.field_map, self.time_s = field_map, time_s
        self.index = MapIndex.of(field_map)
        if self.index.features is None:
            self.index = MapIndex.build(field_map, time_s)
        self.search: CellSearch = MapLayers(field_map, self.index).search(time_s)
        found = {name: self._cell_at(*place) for name, place in (places or PAPER_SITES).items()}
        for name, cell in found.items():
            if places and cell is None:
                raise InputError(
                    f"The map has no values at {name} ({places[name][0]:g},{places[name][1]:g}); "
                    "give latitude first, and see `map plot` for its extent and its gaps."
                )
        self.sites = [Site(name, cell) for name, cell in found.items() if cell is not None]
        self.sites = self.sites or self._spread_sites()

    def place(self, cell: int) -> tuple[float, float]:
        """The latitude and longitude of a cell's centre."""
        row, col = divmod(cell, self.field_map.grid.shape[1])
        latitude, longitude = self.field_map.grid.to_geodetic(row + 0.5, col + 0.5)
        return float(latitude), float(longitude)

    def distance_m(self, cell: int, other: int) -> float:
        """From centre to centre, along the ground."""
        chord_m = np.linalg.norm(to_ecef(*self.place(cell)) - to_ecef(*self.place(other)))
        return float(2 * _EARTH_RADIUS_M * np.arcsin(min(chord_m / (2 * _EARTH_RADIUS_M), 1)))

    def true_corners_nt(self, cell: int) -> Array:
        return self.search.field.corners_nt(np.array([cell]), ALL_CORNERS)[:, 0]

    def measure(
        self,
        sensor: SensorSettings,
        estimators: Sequence[EstimatorSettings],
        *,
        runs: int,
        seed: int,
        jobs: int,
    ) -> Iterator[Measurement]:
        """Each site with each estimator, `runs` times. The result does not depend on `jobs`."""
        cases = [(s, e, run) for s in self.sites for e in estimators for run in range(runs)]
        seeds = np.random.SeedSequence(seed).spawn(len(cases))
        results = Parallel(n_jobs=jobs, return_as="generator")(
            delayed(_measure)(sensor, settings, self.true_corners_nt(site.cell), own_seed)
            for (site, settings, _), own_seed in zip(cases, seeds, strict=True)
        )
        for (site, settings, run), result in zip(cases, results, strict=True):
            yield Measurement(site, settings.budget_s, run, *result)

    def _cell_at(self, latitude: float, longitude: float) -> int | None:
        row, col = np.floor(self.field_map.grid.to_pixel(latitude, longitude))
        rows, cols = self.field_map.grid.shape
        if not (0 <= row < rows - 1 and 0 <= col < cols - 1):
            return None
        cell = int(row * cols + col)
        return cell if np.isfinite(self.true_corners_nt(cell)).all() else None

    def _spread_sites(self) -> list[Site]:
        assert self.index.features is not None
        warn(
            "The map covers none of the paper's cities, so four sites are spread over it; "
            "choose your own with --site."
        )
        cells, cols = np.sort(self.index.features.cells), self.field_map.grid.shape[1]
        sites = []
        for number, (down, across) in enumerate([(1, 3), (3, 7), (5, 1), (7, 5)], start=1):
            in_row = cells[cells // cols == cells[len(cells) * down // 8] // cols]
            sites.append(Site(f"site {number}", int(in_row[len(in_row) * across // 8])))
        return sites


def _measure(
    sensor: SensorSettings,
    settings: EstimatorSettings,
    corners_nt: Array,
    seed: np.random.SeedSequence,
) -> tuple[Array, Array]:
    rng = np.random.default_rng(seed)
    estimates = list(measure_afresh(FieldEstimator(sensor, settings), corners_nt, rng))
    return (
        np.array([each.field_nt if each.valid else np.nan for each in estimates]),
        np.array([each.variance_nt2 for each in estimates]),
    )
