import json
import os
import uuid

import fsspec
import pytest
import s3fs
import xarray as xr
from botocore.exceptions import EndpointConnectionError

from gpep_dask import GpepDaskError, InputError
from tests import cases

SECRET = "not-a-real-secret"


@pytest.fixture
def bucket(monkeypatch):
    """Its URL, and the overrides that let a case reach it."""
    if not (endpoint := os.environ.get("GPEP_DASK_TEST_S3")):
        pytest.skip("no S3 server is running; .ci/with-servers starts one")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    options = {"endpoint_url": endpoint, "key": "tester", "secret": SECRET, "use_listings_cache": False}
    system, url = fsspec.filesystem("s3", **options), f"s3://{uuid.uuid4().hex}"
    system.mkdir(url)
    return system, url, [f"storage_options.{key}={json.dumps(value)}" for key, value in options.items()]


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
