"""The closed loop: stand-in autopilots lose GNSS for ten minutes, and take the link's positions."""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "test"))
from autopilot_loop import GNSS_S, fly  # noqa: E402
from autopilot_peer import ArduPilot, Px4  # noqa: E402

SEEDS, SECONDS = range(6), GNSS_S + 600
CASES = {
    "Sending off": (ArduPilot, {}),
    "ArduPilot": (ArduPilot, {"send": True}),
    "PX4": (Px4, {"send": True}),
    "PX4, correlation_s 1": (Px4, {"send": True, "correlation_s": 1}),
}


def joined(flights, name):
    return np.abs(np.concatenate([getattr(flight, name) for flight in flights]))


def figures(errors_m):
    return f"{np.sqrt(np.nanmean(errors_m**2)):.0f} m rms, {np.nanmax(errors_m):.0f} m at worst"


def main():
    unsent = None
    for name, (kind, settings) in CASES.items():
        flights = [fly(kind, SECONDS, seed=seed, **settings) for seed in SEEDS]
        own_m, gains_m = joined(flights, "autopilot_m"), np.hstack([f.gains_m for f in flights])
        print(f"{name}: {figures(own_m)}; {len(gains_m)} sent, {(gains_m > 0).sum()} improved it")
        if kind is Px4:
            ratio = np.sqrt(np.mean((own_m / joined(flights, "px4_sigma_m")) ** 2) / 2)
            print(f"  its error is {ratio:.1f} times its own σ")
        if unsent is None:
            unsent, ours_m = flights, joined(flights, "localizer_m")
            outside = (ours_m > joined(flights, "protection_m")).sum()
            locked = np.isfinite(ours_m).mean()
            print(f"  localizer: {figures(ours_m)}; {locked:.1%} locked, {outside} unprotected")
        is_same = all(a.motions == b.motions for a, b in zip(flights, unsent, strict=True))
        print(f"  the odometry is {'the same as' if is_same else 'NOT that'} with sending off")


if __name__ == "__main__":
    main()
