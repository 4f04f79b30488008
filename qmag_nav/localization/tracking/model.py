"""The blocks and the measurement that a map and the settings call for."""

import math
from collections.abc import Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum, Layout
from qmag_nav.localization.models import Leg, StateBlock, Waypoint
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.blocks import odometry
from qmag_nav.localization.tracking.blocks.bias import DRIFTING, Bias, OwnBias, TrendingBias
from qmag_nav.localization.tracking.blocks.grades import Grades
from qmag_nav.localization.tracking.blocks.map_error import (
    Detail,
    Distinct,
    MapError,
    Registration,
    matched_pixel,
)
from qmag_nav.localization.tracking.blocks.terms import Terms
from qmag_nav.localization.tracking.measurements.channel import Channel
from qmag_nav.localization.tracking.measurements.field import Field
from qmag_nav.localization.tracking.state_space import POSITION, StateSpace, diagonal
from qmag_nav.localization.tracking.terrain import Terrain
from qmag_nav.localization.tracking.twins import Twins

LONG_LEG = 8  # resolutions, along which north turns
_MOST_LEGS = 50


class Model:
    """`terrain` is of the field's magnitude; or of its upward part, with `level` east and north.

    That is what the first lane reads, and `others` has the terrains of each further one.
    A model that this one is `like` has the same terrains, and spares the search for their twins.
    """

    def __init__(
        self,
        terrain: Terrain,
        settings: TrackerSettings,
        terms: Terms | None = None,
        level: tuple[Terrain, ...] = (),
        blocks: Sequence[StateBlock] = (),
        others: Sequence[Sequence[Terrain]] = (),
        like: "Model | None" = None,
    ) -> None:
        self.terrain = terrain
        self.settings = settings
        self.terms = terms or Terms()
        self.has_vector = bool(level)
        self.grades = grades = Grades(terrain, settings)
        self.most_unchecked = constants.LAPSE / (1 + grades.is_close)  # a building has walls
        self.registration = Registration(settings.map_error_scale, terrain, *level)
        self._biases: dict[Terrain, Bias] = {}
        self.lanes = [self._lane(*one) for one in enumerate([(terrain, *level), *others])]
        self.channels = self.lanes[0]
        first = [block for one in self.channels for block in (one.bias, one.error)]
        further = (block for lane in self.lanes[1:] for one in lane for block in one.blocks)
        self._further = [block for block in dict.fromkeys(further) if block not in first]
        scale, further_lanes = settings.map_error_scale, range(1, len(self.lanes))
        self._further += [Registration(scale, terrain, *level, lane=k) for k in further_lanes]
        # Only what is built repeats itself.
        twins = like.twins if like else Twins([terrain, *level]) if grades.is_close else None
        self.twins: Twins | None = twins if twins and len(twins.offsets) else None
        self.space = StateSpace(
            [
                odometry.Position(grades, terrain.grid.cell_size_m),
                odometry.VelocityError(grades),
                odometry.Flow(grades),
                odometry.OdomFrame(grades),
                self.registration,
                Detail(),
                *[Distinct()] * bool(self.twins),
                *first,
                self.terms,
                *self._further,
                *blocks,
            ]
        )
        self.velocity, self.walk_m2_per_s3 = self.space.velocity(walking=blocks)
        self.field = Field(self.lanes, self.velocity, self.twins)
        self.first_modes = np.array(constants.FIRST_MODES)
        self.mode_changes = np.array(constants.MODE_CHANGES)
        if terrain.typical_error_nt > constants.TRENDS_NT[DRIFTING]:  # a drift would not show
            self.first_modes[DRIFTING] = self.mode_changes[:, DRIFTING] = 0

    def nothing(self) -> GaussianSum:
        return GaussianSum.zeros(self.space.layout, 0)

    def of_first_lane(self, gaussians: GaussianSum, *without: StateBlock) -> GaussianSum:
        """With nothing of the further lanes, which may come to hold other sensors."""
        layout, dropped = gaussians.layout, [*self._further, *without]
        blocks = layout.blocks | {block.name: 0 for block in dropped}
        gone = {name for block in dropped for name in block.parameters}
        parameters = {name: size for name, size in layout.parameters.items() if name not in gone}
        kept = GaussianSum.zeros(Layout(blocks, layout.labels, parameters), len(gaussians))
        return kept.filled_from(gaussians)

    def predict(self, gaussians: GaussianSum, leg: Leg) -> None:
        """Dead reckoning, forward or backward in time."""
        # In one leg of a whole Schuler period, the noise would leave the position untouched.
        legs = min(math.ceil(abs(leg.moving_s) * constants.SCHULER_RAD_PER_S), _MOST_LEGS)
        start = leg.start
        for part in range(1, legs):
            ends = zip(leg.start, leg.end, strict=True)
            stop = Waypoint(*(a + (b - a) * part / legs for a, b in ends))
            self._advance(gaussians, Leg(start, stop))
            start = stop
        self._advance(gaussians, leg._replace(start=start))

    def covariance_m2(self, gaussians: GaussianSum) -> Array:
        """Of their positions, east and north."""
        to_metres = self.terrain.metres_per_pixel(gaussians.mean_of(POSITION))
        return to_metres @ gaussians.covariance_of(POSITION) @ to_metres.transpose(0, 2, 1)

    def open_biases(self, gaussians: GaussianSum, share: Array | float = 1.0) -> None:
        """Let them begin anew."""
        for channel in self.channels:
            channel.bias.widen(gaussians, share * channel.bias.sigma_nt**2)
        self.terms.widen(gaussians, share * self.channels[0].bias.sigma_nt ** 2)

    def _advance(self, gaussians: GaussianSum, leg: Leg) -> None:
        terrain, pixel = self.terrain, matched_pixel(gaussians)
        jacobian = terrain.pixels_per_metre(pixel)
        turn_rad = terrain.north_turn_rad(pixel, leg.path_m)
        if turn_rad is not None:  # the leg is bent, and a wrong position has a wrong north
            bent = leg.path_m * turn_rad / 2 / terrain.grid.cell_size_m
            gaussians.covariance_of(POSITION)[:] *= (1 + turn_rad[:, None, None]) ** 2
            gaussians.covariance_of(POSITION)[:] += diagonal(bent**2, bent**2)
        if turn_rad is not None or np.abs(leg.travel_m).max() > LONG_LEG * terrain.resolution_m:
            half_m = np.exp(1j * odometry.heading_rad(gaussians)) * leg.travel_m / 2
            half = (
                jacobian[:, :, 0] * half_m.real[:, None] + jacobian[:, :, 1] * half_m.imag[:, None]
            )
            jacobian = terrain.pixels_per_metre(pixel + half)
        self.space.predict(gaussians, leg, jacobian)

    def _lane(self, number: int, terrains: Sequence[Terrain]) -> list[Channel]:
        """All lanes that read a terrain share its bias, which is the variation in time."""
        settings, is_vector = self.settings, len(terrains) > 1
        own, channels = None, []
        if number and is_vector:
            sigmas = np.sqrt(self.terms.priors[0][1].covariance.diagonal())
            own = OwnBias(f"sensor {number}", sigmas, constants.OWN_WALK * sigmas, offsets=3)
        elif number:
            sigmas = constants.OWN_BIAS * np.array([settings.bias_sigma_nt])
            walks = constants.OWN_WALK * np.array([settings.bias_walk_nt])
            own = OwnBias(f"sensor {number}", sigmas, walks)
        names = ("up ", "east ", "north ") if is_vector else ("",)
        for name, terrain, axis in zip(names, terrains, (0, 1, 1j), strict=False):
            sigma_nt = max(settings.bias_sigma_nt, terrain.anomaly_spread_nt / 4)
            bias = (Bias if axis else TrendingBias)(f"{name}bias", sigma_nt, settings.bias_walk_nt)
            error = MapError(f"{name}map error", settings.map_error_scale, number)
            channels.append(
                Channel(terrain, self._biases.setdefault(terrain, bias), error, axis, own)
            )
            terrain.keep_heights(number + 1)
        return channels
