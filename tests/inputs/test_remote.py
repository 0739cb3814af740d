"""Inputs on a web server of the test's own, and in folders whose names look like patterns."""

import os
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
import xarray as xr

import gpep_dask
from gpep_dask import InputError
from gpep_dask.inputs.files import as_plain_file
from gpep_dask.inputs.source import Source
from tests import cases, networks

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


class Handler(SimpleHTTPRequestHandler):
    """Answers for a folder with the server's `listing`: a status, or None for the usual page."""

    def list_directory(self, path):
        if self.server.listing is None:
            return super().list_directory(path)
        self.send_response(self.server.listing)
        self.send_header("Content-Length", "0")
        return self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as running:
        running.listing, running.url = 404, f"http://127.0.0.1:{running.server_port}"
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


@pytest.mark.parametrize(("listing", "zarr_format"), [(404, 3), (403, 2), (200, 3), (None, 2)])
def test_zarr_is_read_however_the_server_treats_folders(server, tmp_path, listing, zarr_format):
    server.listing = listing
    networks.grid().to_zarr(tmp_path / "dem.zarr", zarr_format=zarr_format)
    cases.network().to_zarr(tmp_path / "stations", zarr_format=zarr_format)
    for name, opener in (("dem.zarr", gpep_dask.open_grid), ("stations/", gpep_dask.open_stations)):
        xr.testing.assert_equal(opener(f"{server.url}/{name}"), opener(tmp_path / name))


def test_zarr_that_is_neither_listed_nor_consolidated_is_explained(server, tmp_path):
    networks.grid().to_zarr(tmp_path / "dem.zarr", consolidated=False)
    with pytest.raises(InputError, match=r"dem\.zarr cannot be found.*Consolidate"):
        gpep_dask.open_grid(f"{server.url}/dem.zarr")
    with pytest.raises(InputError, match="There is no data at"):
        gpep_dask.open_grid(f"{server.url}/other.zarr")


def test_a_published_store_has_a_status(server, tmp_path, command):
    gpep_dask.write(networks.grid().chunk(), tmp_path / "out.zarr")
    status, output = command("status", f"{server.url}/out.zarr")
    assert status == 0 and "data: 1/1 blocks" in output


def test_a_file_that_changes_on_the_server_is_fetched_again(server, tmp_path):
    source = Source(path=f"{server.url}/forecast.grib")
    for day, content in enumerate(("monday", "friday")):
        (tmp_path / "forecast.grib").write_text(content)
        os.utime(tmp_path / "forecast.grib", (0, 86400 * (day + 1)))
        assert (tmp_path / as_plain_file(source.path, source)).read_text() == content


def test_a_pattern_looks_in_the_folder_that_is_named(tmp_path):
    for folder, offset in (("run[1]", 0), ("run1", 100)):
        (tmp_path / folder).mkdir()
        (networks.grid() + offset).to_netcdf(tmp_path / folder / "dem_a.nc")
    found = gpep_dask.open_grid(tmp_path / "run[1]" / "dem_*.nc")
    xr.testing.assert_allclose(found["elev"], networks.grid()["elev"])
    assert (gpep_dask.open_grid(tmp_path / "run[12]" / "dem_*.nc")["elev"] > found["elev"]).all()
