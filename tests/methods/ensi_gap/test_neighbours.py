import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from gpep_dask.methods.ensi_gap.neighbours import nearest_sets


@given(st.integers(1, 300), st.integers(1, 200), st.integers(1, 40), st.integers(1, 12))
def test_equals_a_full_sort_on_a_lattice_full_of_ties(site_count, point_count, count, rank):
    random = np.random.default_rng(site_count)
    sites, points = (random.integers(0, 12, (size, 3)).astype(float) for size in (site_count, point_count))
    index, squared, at_rank = nearest_sets(cKDTree(sites), points, count, rank)
    distances = ((points[:, None] - sites) ** 2).sum(axis=-1)
    np.testing.assert_array_equal(index, np.sort(np.argsort(distances, kind="stable")[:, :count]))
    np.testing.assert_array_equal(squared, np.take_along_axis(distances, index, axis=1))
    np.testing.assert_array_equal(at_rank, np.sort(distances)[:, :rank][:, -1])
