import hashlib

import numpy as np
import pytest
import xarray as xr

from gpep_dask.inputs import digest


@pytest.fixture
def record(monkeypatch):
    """Every second step is sampled, in five pieces of 4 steps."""
    monkeypatch.setattr(digest, "_MOST_VALUES", 2000)
    monkeypatch.setattr(digest, "_VALUES_PER_READ", 500)
    values = np.random.default_rng(0).random((2, 40, 5, 7))
    values[values < 0.1] = -np.nan
    return xr.DataArray(values, dims=("member", "time", "y", "x"))


@pytest.mark.parametrize("chunks", [None, {"time": 3}, {"y": 2, "x": 3}, {"member": 1, "time": 26, "x": 4}])
def test_any_blocks_give_the_hash_of_the_sampled_steps(record, chunks):
    before, expected = record.values.tobytes(), hashlib.blake2b(b"values(2, 40, 5, 7)", digest_size=12)
    for piece in np.split(record.values[:, ::2], 5, axis=1):
        expected.update(np.where(np.isnan(piece), np.nan, piece).astype(np.float32).tobytes())
    assert digest.digest(record if chunks is None else record.chunk(chunks)) == expected.hexdigest()
    assert record.values.tobytes() == before


def test_tiles_of_whole_records_are_read_once(record):
    read = []
    tiles = record.chunk(y=2).data.map_blocks(
        lambda block: read.append(block.shape[2]) or block, meta=record.data
    )
    digest.digest(record.copy(data=tiles))
    assert sorted(read) == [1, 2, 2]
