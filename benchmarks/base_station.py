"""The shared flights with the May 2024 storm added, with and without it as the base station."""

import argparse
import csv
import shutil
import tempfile
from pathlib import Path

import numpy as np
from flights import DATA, FLIGHTS, measure, read_rows

from qmag_nav.arrays import Array
from qmag_nav.geo.dates import parse_date
from qmag_nav.recordings.stations.files import read_base_station

STORM = DATA / "observatory/wic_storm_F_1s.csv.gz"
ONSET_S = parse_date("2024-05-10T17:00:00Z")
STATION_STEP = 5  # samples; each flight reads the station's file again
FIGURES = ("median_drms_m", "p90_drms_m", "locked_share", "inside_95_ellipse", "misled_flights")


def add_storm(folder: Path) -> tuple[Array, Array, Array]:
    """Write the flights with the storm's onset at the first one's start.

    Returns the record on the flights' clock, and which of its samples fall during the flights.
    """
    station = read_base_station(STORM)
    storm_s, storm_nt = station.record()
    logs = {
        row["name"]: read_rows(FLIGHTS / f"{row['name']}.csv")
        for row in read_rows(FLIGHTS / "index.csv")
    }
    times_s = {name: [parse_date(row["time"]) for row in rows] for name, rows in logs.items()}
    flown_s = np.concatenate(list(times_s.values()))
    storm_s = storm_s + round(flown_s.min() - ONSET_S)
    swings_nt = []
    for name, rows in logs.items():
        added_nt = np.interp(times_s[name], storm_s, storm_nt) - station.level_nt
        swings_nt.append(np.ptp(added_nt))
        with (folder / f"{name}.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            for row, extra_nt in zip(rows, added_nt, strict=True):
                writer.writerow(row | {"field_nt": f"{float(row['field_nt']) + extra_nt:.2f}"})
    print(f"Swing within a flight: median {np.median(swings_nt):.0f}, most {max(swings_nt):.0f} nT")
    return storm_s, storm_nt, (storm_s > flown_s.min() - 60) & (storm_s < flown_s.max() + 60)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cases", default="quiet,storm,station,short")
    arguments = parser.parse_args()
    if not (STORM.exists() and FLIGHTS.is_dir()):
        print("Skipped: the real data is absent; QMAG_NAV_DATA names its folder.")
        return
    print("Target: with the station, each figure within 10% of the quiet day's")
    with tempfile.TemporaryDirectory() as scratch:
        stormy = Path(scratch, "flights")
        stormy.mkdir()
        for file in FLIGHTS.iterdir():
            shutil.copyfile(file, stormy / file.name)
        time_s, field_nt, flown = add_storm(stormy)
        record = np.column_stack([time_s, field_nt])
        for name, rows in (("whole", record), ("short", record[flown])):
            path = Path(scratch, f"{name}.csv")
            np.savetxt(path, rows[::STATION_STEP], "%.2f", ",", header="time,field_nt", comments="")
        cases = {
            "quiet": (FLIGHTS, []),
            "storm": (stormy, []),
            "station": (stormy, ["--base-station", f"{scratch}/whole.csv"]),
            # No quiet hour shows the station's level, so the tracker has an offset to find.
            "short": (stormy, ["--base-station", f"{scratch}/short.csv"]),
        }
        for case in arguments.cases.split(","):
            flights, options = cases[case]
            options = ["--map", str(DATA / "maps/britain_500m.tif"), *options]
            figures = measure(options, arguments.jobs, flights)
            print(f"{case:<8}", {name: figures[name] for name in FIGURES}, flush=True)


if __name__ == "__main__":
    main()
