"""What a plain `qmag-nav localize` loads and starts, since a short log costs little else."""

import json
import os
import subprocess
import sys

import pytest

from qmag_nav.resources import shipped_file

SCRIPT = """
import json, sys
from qmag_nav.cli.main import main

assert main() == 0
modules = list(sys.modules)
from threadpoolctl import threadpool_info
pools = [one["num_threads"] for one in threadpool_info() if one["internal_api"] == "openblas"]
print(json.dumps([modules, pools]))
"""


@pytest.fixture
def plain_run(cli, tmp_path):
    """The modules of a run from a guess, and the threads of each OpenBLAS."""
    log, truth = tmp_path / "log.csv", tmp_path / "log.truth.csv"
    cli("simulate", "--duration-s", 60, "--out", log)
    start = ",".join(truth.read_text().splitlines()[1].split(",")[1:3])
    words = ["localize", log, "--map", shipped_file("maps/synthetic.tif"), "--start", start]
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, *words, "--out", tmp_path / "track.csv"],
        env={name: one for name, one in os.environ.items() if not name.endswith("_NUM_THREADS")},
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])


def test_it_loads_nothing_that_it_does_not_use_and_keeps_to_one_thread(plain_run):
    modules, pools = plain_run
    unused = {"charset_normalizer", "h5py", "matplotlib", "rich.progress", "rosbags"}
    unused |= {"qmag_nav.localization.snapshot.matcher", "qmag_nav.sensing.estimator"}
    assert not unused & set(modules)
    assert set(pools) <= {1}


def test_it_imports_no_scipy(plain_run):
    assert "scipy" not in plain_run[0]
