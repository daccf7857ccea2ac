"""What the stages share, against SciPy, NumPy or a closed form."""

import numpy as np
import pytest
from scipy import ndimage, sparse, spatial

from torchrecon.pipeline.common import grouping, mesh, robust_stats
from torchrecon.pipeline.common.filters import correlated, filtered, separable
from torchrecon.pipeline.common.peaks import local_maxima
from torchrecon.pipeline.common.whittaker import smoothed

seeds = pytest.mark.parametrize("seed", range(6))


@seeds
def test_the_filter_is_scipys(seed):
    random = np.random.default_rng(seed)
    image = random.normal(size=random.integers(1, [6, 12, 150]))
    lines = [random.normal(size=2 * random.integers(0, 8) + 1) for _ in range(1 + seed % 3)]
    expected = image
    for axis, taps in enumerate(lines, 3 - len(lines)):
        expected = ndimage.correlate1d(expected, taps, axis, mode="constant")
    ours = filtered(image, [(taps, len(taps) // 2) for taps in lines])
    np.testing.assert_allclose(ours, expected, atol=1e-3)


def test_the_terms_of_a_filter_add_up():
    random = np.random.default_rng(0)
    image = random.normal(size=(1, 9, 70)).astype(np.float32)
    terms = [[(random.normal(size=4), 1), (random.normal(size=3), 2)] for _ in range(2)]
    ours = correlated(image.ravel(), image.shape, separable(*terms))
    np.testing.assert_allclose(ours, sum(filtered(image, t) for t in terms).ravel(), atol=1e-5)


@pytest.mark.parametrize("length", [3, 4, 20])
def test_the_smoother_solves_its_normal_equations(length):
    values, weights = np.random.default_rng(length).uniform(0.1, 1, (2, length, 1))
    bends = np.diff(np.eye(length), 2, axis=0)
    expected = np.linalg.solve(np.diag(weights[:, 0]) + 7 * bends.T @ bends, weights * values)
    for axis in range(3):
        shape = np.roll([length, 1, 1], axis)
        ours = smoothed(values.reshape(shape), weights.reshape(shape), (7.0, 7.0, 7.0))
        np.testing.assert_allclose(ours.ravel(), expected.ravel(), rtol=1e-6)


def test_a_ramp_survives_the_way_to_the_mesh_and_back():
    ramp = np.tensordot([1.0, -2.0, 0.5], np.indices((7, 23, 40)), 1).astype(np.float32)
    back = mesh.resized(mesh.resized(ramp, (2, 5, 7)), ramp.shape)
    np.testing.assert_allclose(back, ramp, atol=1e-4)


@seeds
def test_the_median_is_numpys_whatever_the_ties_and_holes(seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=2 * random.integers(0, 400) + 1).round(seed)
    with_holes = random.permutation(np.r_[values, np.full(20, np.nan)])
    assert robust_stats.median_of(with_holes) == np.median(values)
    assert robust_stats.median_of(np.full(3, np.nan)) == 0


def test_both_scales_ignore_outliers():
    random = np.random.default_rng(0)
    extra = random.uniform(0, 8, 20_000).astype(np.float32)
    values = random.normal(0, np.sqrt(4 + extra)).astype(np.float32)
    plain = random.normal(0, 3, 1000)
    values[::1000] = plain[::100] = 1e6
    values[5::7] = np.nan
    assert robust_stats.clipped_variance(values, extra, 1.0, 0.0) == pytest.approx(4, rel=0.1)
    assert robust_stats.robust_std(plain) == pytest.approx(3, rel=0.1)


@seeds
def test_the_maxima_are_scipys(seed):
    random = np.random.default_rng(seed)
    heights = random.normal(size=random.integers(1, [5, 30, 90])).astype(np.float32)
    reach = random.integers(1, 4, 3)
    is_top = heights == ndimage.maximum_filter(heights, 2 * reach + 1, mode="nearest")
    indices, _ = local_maxima(heights, 0.5, tuple(reach.tolist()))
    assert indices.tolist() == np.flatnonzero(is_top & (heights > 0.5)).tolist()


def test_the_top_of_a_parabola_is_found_between_the_samples():
    _, y, x = np.indices((1, 9, 9))
    heights = (9 - (y - 3.3) ** 2 - 2 * (x - 5.8) ** 2).astype(np.float32)
    np.testing.assert_allclose(local_maxima(heights, 0.0, (0, 1, 1))[1], [[0, 3.3, 5.8]], atol=1e-5)


@seeds
def test_pairs_and_components_are_scipys(seed):
    points = np.random.default_rng(seed).uniform(0, 10, (80, 1 + seed % 3))
    expected = spatial.KDTree(points).query_pairs(1.0)
    pairs = grouping.close_pairs(points, 1.0)
    assert set(map(tuple, np.sort(pairs).tolist())) == expected
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (80, 80))
    labels = sparse.csgraph.connected_components(links, directed=False)[1]
    np.testing.assert_array_equal(grouping.clusters_of(points, 1.0), labels)


@pytest.mark.parametrize("shape", [(512, 255), (511, 255), (512, 512), (7, 9)])
def test_thinning_visits_most_columns(shape):
    columns = np.indices(shape)[1].ravel()
    assert len(np.unique(robust_stats.thinned(columns, 512))) > 0.8 * shape[1]


def test_a_sample_at_the_limit_is_no_maximum():
    indices, _ = local_maxima(np.float32([[[0.1, 0, 0, 1]]]), 0.1, (0, 1, 1))
    assert indices.tolist() == [3]


@seeds
def test_the_smoother_of_a_volume_is_the_mean_of_both_orders_in_a_plane(seed):
    random = np.random.default_rng(seed)
    values, weights = random.uniform(0.1, 1, (2, *random.integers(3, 12, 3)))
    penalties = tuple(random.uniform(0.5, 20, 3))

    def along(axis, lines):
        bends = np.diff(np.eye(lines.shape[axis]), 2, axis=0)
        own, mass = (np.moveaxis(each, axis, -1)[..., None] for each in (lines, weights))
        normal = mass * np.eye(len(bends.T)) + penalties[axis] * bends.T @ bends
        return np.moveaxis(np.linalg.solve(normal, mass * own)[..., 0], -1, axis)

    expected = along(0, along(1, along(2, values)) + along(2, along(1, values))) / 2
    np.testing.assert_allclose(smoothed(values, weights, penalties), expected, rtol=1e-6)
