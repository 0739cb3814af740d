import itertools
import os
import pickle

import numpy as np
import pytest
import zarr

from gpep_dask.outputs import page_cache
from gpep_dask.outputs.settings import Storage
from gpep_dask.outputs.store import blocks
from gpep_dask.outputs.store.arrays import create_array
from gpep_dask.outputs.store.shards import Shards

DIMS, BLOCK = ("time", "lat", "lon"), (64, 160, 80)


def empty(folder, shape, path="rain", **storage):
    root = zarr.open_group(folder, mode="a", zarr_format=storage.get("zarr_format", 3))
    return root, create_array(root, path, DIMS, shape, BLOCK, np.float32, {}, Storage(**storage))


def regions(shape):
    return itertools.product(
        *(
            [slice(i, min(i + n, size)) for i in range(0, size, n)]
            for size, n in zip(shape, BLOCK, strict=True)
        )
    )


def absent_chunks(shard):
    """By its index, which has an offset and a length for each of four chunks, and then a checksum."""
    return (np.frombuffer(shard.read_bytes()[-68:-4], "<i8") == -1).tolist()


@pytest.mark.parametrize("compression", ["lz4", "zstd"])
@pytest.mark.parametrize("shape", [(64, 160, 80), (65, 170, 81), (100, 250, 7)])
def test_zarr_reads_them_as_it_reads_its_own(tmp_path, shape, compression):
    values = np.random.default_rng(0).normal(size=shape[::-1]).astype(np.float32).T
    values[:40, :90] = np.nan
    (root, ours), (_, own) = (empty(tmp_path, shape, name, compression=compression) for name in "ab")
    own[...] = values
    shards = pickle.loads(pickle.dumps(Shards.of(ours)))
    for region in regions(shape):
        assert shards.is_one(region, values[region].shape)
        path = shards.write(region, values[region])
        assert absent_chunks(path) == absent_chunks(tmp_path / "b" / path.relative_to(tmp_path / "a"))
    np.testing.assert_array_equal(root["a"][...], values)
    np.testing.assert_array_equal(root["a"][:, -1, -1], values[:, -1, -1])  # by the index, not as a whole
    ours.resize((200, *shape[1:]))
    assert np.isnan(ours[shape[0] :]).all()


def test_other_layouts_and_parts_of_shards_are_left_to_zarr(tmp_path):
    root, array = empty(tmp_path / "ours", (128, 160, 80))
    assert not Shards.of(array).is_one((slice(0, 32), slice(0, 160), slice(0, 80)), (32, 160, 80))
    assert not Shards.of(array).is_one((slice(32, 96), slice(0, 160), slice(0, 80)), BLOCK)
    assert Shards.of(empty(tmp_path / "second", BLOCK, zarr_format=2)[1]) is None
    sharded = {"shape": (8,), "shards": (4,), "chunks": (2,), "dtype": "f4", "fill_value": np.nan}
    assert Shards.of(root.create_array("zstd", **sharded)) is None


def test_a_failed_write_keeps_the_shard_and_leaves_no_draft(tmp_path, monkeypatch):
    _, array = empty(tmp_path, BLOCK)
    (region,), shards = regions(BLOCK), Shards.of(array)
    path = shards.write(region, np.ones(BLOCK, np.float32))
    monkeypatch.setattr(Shards, "_chunk", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        shards.write(region, np.zeros(BLOCK, np.float32))
    assert list(path.parent.iterdir()) == [path] and (array[...] == 1).all()


def test_only_a_large_product_leaves_the_cache_of_files(tmp_path, monkeypatch):
    released, (region,) = [], regions(BLOCK)
    monkeypatch.setattr(page_cache, "release", released.append)
    for path, steps in (("small", 64), ("large", 6400), ("fit/large", 6400)):
        root, _ = empty(tmp_path, (steps, 160, 80), path)
        blocks.write_block([blocks.Target.at(root, path, None)], region, np.ones(BLOCK))
    assert released == [tmp_path / "large/c/0/0/0"]


def test_releasing_is_only_advice(tmp_path, monkeypatch):
    (path := tmp_path / "file").write_text("kept")
    for _ in range(20):
        page_cache.release(tmp_path / "gone")
        page_cache.release(path)
    monkeypatch.delattr(os, "posix_fadvise", raising=False)
    page_cache.release(path)
    assert path.read_text() == "kept"
