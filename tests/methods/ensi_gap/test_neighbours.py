import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from gpep_dask.methods.ensi_gap.neighbours import compact_groups, nearest_sets


@given(st.integers(1, 300), st.integers(1, 200), st.integers(1, 40), st.integers(1, 12))
def test_equals_a_full_sort_on_a_lattice_full_of_ties(site_count, point_count, count, rank):
    random = np.random.default_rng(site_count)
    sites, points = (random.integers(0, 12, (size, 3)).astype(float) for size in (site_count, point_count))
    index, squared, at_rank = nearest_sets(cKDTree(sites), points, count, rank)
    distances = ((points[:, None] - sites) ** 2).sum(axis=-1)
    np.testing.assert_array_equal(index, np.sort(np.argsort(distances, kind="stable")[:, :count]))
    np.testing.assert_array_equal(squared, np.take_along_axis(distances, index, axis=1))
    np.testing.assert_array_equal(at_rank, np.sort(distances)[:, :rank][:, -1])


@given(st.integers(0, 300), st.integers(1, 70), st.integers(1, 5))
def test_groups_hold_every_point_once_even_if_many_coincide(point_count, most, side):
    points = np.random.default_rng(point_count).integers(0, side, (point_count, 3)).astype(float)
    groups = compact_groups(points, most)
    assert all(0 < len(group) <= most for group in groups)
    assert sorted(index for group in groups for index in group) == list(range(point_count))
