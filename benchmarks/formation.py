"""A simulated formation's errors, and those of a follower that loses its link half-way."""

import argparse
import math
from statistics import median

from qmag_nav.fieldmap.opening import open_map
from qmag_nav.localization.tracker import Tracker
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.pipeline.events import Log
from qmag_nav.pipeline.formation.leader import Formation
from qmag_nav.resources import shipped_file
from qmag_nav.simulation.journey import Journey
from qmag_nav.simulation.world import SimulationSettings, World
from qmag_nav.tracks.offline import follow
from qmag_nav.tracks.truth import Score

START_S, LOSS_S, DURATION_S, DELAY_S = 1_750_000_000.0, 120.0, 240.0, 0.3


class OnBoard(Log):
    """What a follower's own localizer hears."""

    def __init__(self, journey, shared):
        super().__init__(journey.name)
        self._streams = journey.merged(journey.odometry(), journey.readings(), iter(shared))

    def events(self, regressors=None):
        for time_s, item in self._streams:
            self.clock_s = time_s
            yield item


def fly(field_map, seed, scores):
    """Returns how many times the follower's protection level grows as it goes on alone."""
    world = World(field_map, SimulationSettings(scenario="formation", seed=seed), START_S)
    journey, shared = Journey(world, DURATION_S, rate_hz=5), []
    formation, four = Formation(journey.formation), journey.followers["four"]
    for leader in follow(journey, Tracker(field_map), Corrections(), formation=formation):
        scores["leader"].add(leader, journey.true_place(leader.time_s))
        for name, one in formation.answers(leader, 0.0):
            scores["followers"].add(one, journey.followers[name].true_place(one.time_s))
            if name == "four" and one.time_s < START_S + LOSS_S:
                shared.append((one.time_s + DELAY_S, one))
    own = follow(OnBoard(four, shared), Tracker(field_map), Corrections())
    alone = [one for one in own if one.time_s >= START_S + LOSS_S]
    for one in alone:
        scores["a follower alone"].add(one, four.true_place(one.time_s))
    return alone[0].protection_m / shared[-1][1].protection_m


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    field_map = open_map(shipped_file("maps/synthetic.tif"))
    scores = {name: Score() for name in ("leader", "followers", "a follower alone")}
    growths = [fly(field_map, seed + 1, scores) for seed in range(parser.parse_args().seeds)]
    for name, score in scores.items():
        print(
            f"{name}: {score.compared / score.statuses.total():.0%} locked, {score.rms_m:.0f} m "
            f"rms, a median protection level of {score.median_protection_m:.0f} m, exceeded in "
            f"{score.exceeded} rows"
        )
    growth = median(filter(math.isfinite, growths))
    print(f"At the loss of the link, the protection level grows {growth:.2f} times.")


if __name__ == "__main__":
    main()
