"""The speed of the readers, against the least that any reader must do. Times are CPU time."""

import csv
import tempfile
import time
from pathlib import Path

import numpy as np
from rosbags.highlevel import AnyReader

from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer
from qmag_nav.recordings.surveys.files import read_survey

ROWS = 200_000
MESSAGES = 30_000
START_S = 1716285600.0


def cpu_s(work):
    def once():
        began = time.process_time()
        work()
        return time.process_time() - began

    return min(once() for _ in range(3))


def bare_table(path):
    with path.open() as file:
        rows = csv.reader(file)
        next(rows)
        return [list(map(float, row[1:])) for row in rows]


def bare_bag(path):
    with AnyReader([path]) as reader:
        for connection, _, data in reader.messages():
            reader.deserialize(data, connection.msgtype)


def our_bag(path):
    with bags.open_bag(path) as bag:
        for _ in bag.messages(bag.types):
            pass


def main():
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "survey.csv")
        times = ((START_S + np.arange(ROWS) / 10) * 1000).round().astype("datetime64[ms]")
        rows = (f"{t}Z,47.{n:06},9.{n:06},450.5,48000.{n % 97}\n" for n, t in enumerate(times))
        table.write_text("time,lat,lon,alt,mag\n" + "".join(rows))
        ours, bare = cpu_s(lambda: read_survey([table])), cpu_s(lambda: bare_table(table))
        print(f"table: {ROWS / ours:,.0f} rows/s, {ours / bare:.1f} times csv and float alone")
        for storage in writer.STORAGES:
            path = Path(folder, storage)
            with writer.write_bag(path, storage) as bag:
                for time_s in START_S + np.arange(MESSAGES) / 10:
                    bag.write("/mag", time_s, writer.magnetic_field(time_s, (0, 0, 5e4)))
            ours, bare = (cpu_s(lambda f=read, p=path: f(p)) for read in (our_bag, bare_bag))
            print(f"{storage}: {MESSAGES / ours:,.0f} messages/s, {ours / bare:.1f} times rosbags")


if __name__ == "__main__":
    main()
