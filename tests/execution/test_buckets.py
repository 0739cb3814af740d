import json
import os
import uuid

import dask
import fsspec
import pytest
import s3fs
import xarray as xr
from botocore.exceptions import EndpointConnectionError

import gpep_dask
from gpep_dask import GpepDaskError, InputError
from gpep_dask.execution import runner
from gpep_dask.outputs.store.folder import Folder
from gpep_dask.outputs.store.status import read_status
from tests import cases, claims, networks
from tests.marks import slow

SECRET = "not-a-real-secret"


@pytest.fixture
def bucket(request, monkeypatch):
    """Its file system and URL, and the overrides that let a case reach it. S3 unless a test asks for `gs`."""
    protocol = getattr(request, "param", "s3")
    if not (endpoint := os.environ.get(f"GPEP_DASK_TEST_{protocol.upper()}")):
        pytest.skip(f"no server for {protocol}:// is running; .ci/with-servers starts one")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    keys = {"key": "tester", "secret": SECRET} if protocol == "s3" else {"token": "anon", "project": "test"}
    options, url = {"endpoint_url": endpoint, **keys}, f"{protocol}://{uuid.uuid4().hex}"
    system = fsspec.filesystem(protocol, use_listings_cache=False, **options)
    system.mkdir(url, create_parents=True)
    return system, url, [f"storage_options.{key}={json.dumps(value)}" for key, value in options.items()]


on_both_clouds = pytest.mark.parametrize("bucket", ["s3", "gs"], indirect=True)


def options_of(system):
    return {key: value for key, value in system.storage_options.items() if key != "use_listings_cache"}


@slow
def test_the_demo_from_and_to_a_bucket_equals_its_local_result(bucket, demo):
    (system, url, access), (case, local) = bucket, demo
    overrides = [f"output={url}/demo.zarr", *access, "cluster.workers=1", "cluster.dashboard=127.0.0.1:0"]
    for source, name in (("stations", "stations.csv"), ("target", "dem.nc")):
        system.put(str(case.with_name(name)), f"{url}/{name}")
        overrides += [f"{source}.path={url}/{name}", *(f"{source}.{one}" for one in access)]
    xr.testing.assert_equal(cases.run(case, *overrides), local)
    records = system.cat([name for name in system.find(f"{url}/demo.zarr") if name.endswith(".json")])
    assert records and not any(SECRET.encode() in content for content in records.values())


@pytest.mark.parametrize(
    "fault", [OSError("503 Slow Down"), EndpointConnectionError(endpoint_url="the bucket")]
)
def test_failing_uploads_lose_nothing(bucket, case, undisturbed, monkeypatch, fault):
    _, url, access = bucket
    upload, uploaded, failing = s3fs.S3FileSystem._pipe_file, [], [True]

    async def upload_or_fail(system, path, *arguments, **options):
        if failing and "out.zarr/tmean/c/1/2" in path:
            raise fault
        uploaded.append(path)
        return await upload(system, path, *arguments, **options)

    monkeypatch.setattr(s3fs.S3FileSystem, "_pipe_file", upload_or_fail)
    with pytest.raises(GpepDaskError, match="Finished blocks are kept"):
        cases.run(case, f"output={url}/out.zarr", *access)
    uploaded.clear()
    failing.clear()
    xr.testing.assert_equal(cases.run(case, f"output={url}/out.zarr", *access), undisturbed)
    assert 0 < sum("/tmean/c/" in path for path in uploaded) < 6
    assert not any("/fit/tmean/c/" in path for path in uploaded)


def test_a_missing_bucket_is_a_clear_error(bucket, case):
    _, url, access = bucket
    with pytest.raises(InputError, match=f"Cannot write to {url}-typo") as caught:
        cases.run(case, f"output={url}-typo/out.zarr", *access)
    assert SECRET not in str(caught.value)


@on_both_clouds
def test_a_store_is_written_resumed_and_extended(bucket, case, undisturbed, monkeypatch):
    system, url, access = bucket
    overrides, write, written = [f"output={url}/out.zarr", *access], runner.write_block, []
    folder = Folder(f"{url}/out.zarr", options_of(system))

    def write_or_fail(targets, region, *blocks):
        if targets[0][0].path == "prcp":
            if fails and len(written) == 2:
                raise OSError("the network went away")
            written.append(region)
        write(targets, region, *blocks)

    monkeypatch.setattr(runner, "write_block", write_or_fail)
    fails = True
    with pytest.raises(GpepDaskError, match="Finished blocks are kept"), dask.config.set(scheduler="sync"):
        cases.run(case, *overrides, "ensemble.members=1")
    status = read_status(folder)
    assert status.stages["members"] == (2, 3) and not status.complete
    fails, written[:] = False, []
    xr.testing.assert_equal(cases.run(case, *overrides), undisturbed)
    assert len(written) == 4 and read_status(folder).complete

    system.rm_file(f"{url}/out.zarr/tmean/c/1/1/0/0")
    assert read_status(folder).stages["members"] == (5, 6)


@on_both_clouds
def test_replacing_a_store_named_like_a_pattern_spares_its_neighbour(bucket):
    system, url, _ = bucket
    data, options = networks.grid().chunk(), {"storage_options": options_of(system)}
    gpep_dask.write(data, f"{url}/run1.zarr", **options)
    before = system.cat(system.find(f"{url}/run1.zarr"))
    gpep_dask.write(data.assign(old=data["elev"]), f"{url}/run[1].zarr", **options)
    replaced = gpep_dask.write(
        data.assign(elev_2=data["elev"]), f"{url}/run[1].zarr", overwrite=True, **options
    )
    assert sorted(replaced) == ["elev", "elev_2"] and replaced["elev"].notnull().all()
    assert system.cat(system.find(f"{url}/run1.zarr")) == before


def test_one_of_two_runs_takes_a_stale_claim(bucket):
    system, url, _ = bucket
    claims.assert_one_winner_at_any_pause(lambda number: Folder(f"{url}/{number}.zarr", options_of(system)))


@on_both_clouds
def test_a_second_call_sees_new_files(bucket):
    system, url, _ = bucket
    rows = cases.table()
    for last in (10, 20):
        part = rows[rows["time"].dt.day.between(last - 9, last)]
        system.pipe_file(f"{url}/reports/{last}.csv", part.to_csv(index=False).encode())
        for path in (f"{url}/reports", f"{url}/reports/*.csv"):
            assert gpep_dask.open_stations(path, storage_options=options_of(system)).sizes["time"] == last
