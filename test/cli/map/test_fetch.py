import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from full_disk import file_size_limit, tree
from map_files import assert_is_the_field, values_on, write

from qmag_nav.fieldmap.opening import open_map


@pytest.fixture
def site(cli, tmp_path, monkeypatch):
    """A loopback server with one map that states no CRS, nodata or altitude."""
    monkeypatch.setenv("QMAG_NAV_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    values = values_on()
    values[0] = 99999
    body = write(tmp_path / "served.tif", values, crs=None).read_bytes()
    site = SimpleNamespace(body=body, status=200, unsent=0, requests=0)
    site.sha256, site.path = hashlib.sha256(body).hexdigest(), tmp_path / "cache/maps/mine.tif"

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            site.requests += 1
            self.send_response(site.status)
            self.send_header("Content-Length", str(len(site.body) + site.unsent))
            self.end_headers()
            self.wfile.write(site.body)

        def log_message(self, *_):
            pass

    def fetch(name="mine", **entry):
        url = f"http://127.0.0.1:{server.server_port}/get?name=mine.tif"
        entry = {"url": url, "file": "mine.tif", "credit": "A test", **entry}
        (tmp_path / "catalogue.yaml").write_text(yaml.safe_dump({"mine": entry}))
        return cli("map", "fetch", name, "--catalogue", tmp_path / "catalogue.yaml")

    site.fetch = fetch
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield site
        server.shutdown()


@pytest.mark.filterwarnings("error::qmag_nav.errors.InputWarning")
def test_a_fetched_map_is_credited_cached_and_opens_with_no_flags(site):
    for _ in range(2):
        outcome = site.fetch(sha256=site.sha256, crs="EPSG:4326", nodata=99999, altitude_m=4000)
        assert outcome.out == f"{site.path}\n" and "Credit: A test" in outcome.err
    field_map = open_map(site.path)
    assert_is_the_field(field_map)
    assert (site.requests, field_map.altitude_m) == (1, 4000)
    assert np.isnan(field_map.anomaly_nt[0]).all()


@pytest.mark.filterwarnings("error::qmag_nav.errors.InputWarning")
def test_the_files_own_nodata_counts_beside_the_catalogues(site, tmp_path):
    values, lowest = values_on(), float(np.finfo("f4").min)
    values[0], values[1] = lowest, 99999
    site.body = write(tmp_path / "both.tif", values, nodata=lowest).read_bytes()
    site.fetch(nodata=99999)
    assert np.isnan(open_map(site.path).anomaly_nt).sum(axis=1)[:3].tolist() == [60, 60, 0]


def test_a_download_never_replaces_its_catalogue(site, cli, tmp_path):
    site.fetch(file="catalogue.yaml", sha256=site.sha256)
    catalogue = tmp_path / "catalogue.yaml"
    outcome = cli("map", "fetch", "mine", "--catalogue", catalogue, "--folder", tmp_path)
    assert "also an input" in outcome.err and b"url" in catalogue.read_bytes()


def test_a_damaged_copy_is_fetched_again(site):
    site.path.parent.mkdir(parents=True)
    site.path.write_bytes(b"half a map")
    assert "100%" in site.fetch(sha256=site.sha256).err
    assert site.path.read_bytes() == site.body


@pytest.mark.parametrize(
    ("fault", "entry", "message"),
    [
        ({"status": 404}, {}, "HTTP 404"),
        ({"unsent": 100}, {}, "broke off"),
        ({"body": b"<html>Moved"}, {}, "web page"),
        ({}, {"sha256": "ab" * 32}, "checksum"),
        ({}, {"file": "../mine.tif"}, "plain name"),
        ({}, {"name": "mien"}, "did you mean 'mine'"),
    ],
)
def test_a_failed_download_is_named_and_leaves_nothing(site, fault, entry, message):
    vars(site).update(fault)
    outcome = site.fetch(**entry)
    assert outcome.code == 1 and message in outcome.err
    assert not list(site.path.parent.glob("*"))


def test_the_list_says_that_the_addresses_are_untried(cli):
    listing = cli("map", "fetch").out
    assert all(word in listing for word in ("usgs:", "emag2:", "P970GDD5", "untried"))


def test_a_full_disk_keeps_the_old_copy(site):
    site.path.parent.mkdir(parents=True)
    site.path.write_text("an older edition")
    with file_size_limit(len(site.body) // 2):
        outcome = site.fetch(sha256=site.sha256)
    assert outcome.code == 1 and "mine.tif: File too large" in outcome.err
    assert tree(site.path.parent) == {site.path: b"an older edition"}
