"""Anomaly scores."""

import numpy as np
import oracle
import pytest
from models import KERNELS, every_method, reloaded, saved
from scipy.spatial.distance import cdist

from dynkde_core import DynamicKDE
from dynkde_core._model.remoteness import remoteness


def normals(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize("metric", ["cityblock", "euclidean"])
@pytest.mark.parametrize(("count", "sampled", "dimension"), [(1, 3, 1), (67, 33, 5), (1003, 461, 70)])
def test_remoteness_is_the_mean_distance_to_the_nearest_few(metric, count, sampled, dimension):
    points, sample = (normals(size, dimension, seed=size).astype(np.float32) for size in (count, sampled))
    own, distances = np.arange(count) % (sampled + 1) - 1, cdist(points, sample, metric)
    distances[own >= 0, own[own >= 0]] = np.inf
    expected = np.sort(distances, axis=1)[:, :2].mean(axis=1)
    np.testing.assert_allclose(remoteness(points, sample, own, 2, metric == "euclidean"), expected, rtol=1e-5)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
def test_remoteness_holds_for_any_shape_and_with_ties(metric):
    rng = np.random.default_rng(0)
    for _ in range(60):
        count, sampled, width = rng.integers(1, 70), rng.integers(3, 40), rng.integers(1, 20)
        points, sample = (rng.integers(0, 4, (rows, width)).astype(np.float32) for rows in (count, sampled))
        own, nearest = rng.integers(-1, sampled, count), int(rng.integers(1, sampled))
        distances = np.where(own[:, None] == np.arange(sampled), np.inf, cdist(points, sample, metric))
        found = remoteness(points, sample, own, nearest, metric == "euclidean")
        np.testing.assert_allclose(found, np.sort(distances)[:, :nearest].mean(axis=1), rtol=1e-6)


@every_method
@pytest.mark.parametrize("dimension", [2, 20])
def test_lone_outliers_and_a_tight_clump_both_rank_first(method, dimension):
    lone = 9 * np.eye(dimension)[:2] * [[1], [-1]] * dimension**0.3
    points = np.vstack([normals(3000, dimension), lone, 5 + 0.01 * normals(90, dimension)])
    kde, is_odd = DynamicKDE(method=method), np.arange(len(points)) >= 3000
    oracle.in_batches(kde.add_points, points, 1000)
    scores = kde.anomaly_scores()
    assert scores[is_odd].min() > max(3, np.quantile(scores[~is_odd], 0.999))
    assert kde.density_percentiles()[-90:].min() > 10, "the density misses the clump"
    assert kde.anomaly_scores([3001, 5]).tolist() == scores[[3001, 5]].tolist()


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_point_in_a_gap_among_many_small_clusters(kernel):
    centres = 20.0 * np.indices((8, 8)).reshape(2, -1).T
    points = np.vstack([np.tile(centres, (60, 1)) + normals(3840, 2), [[70, 70]]])
    scores = DynamicKDE(kernel=kernel).partial_fit(points).anomaly_scores()
    assert (scores.argmax(), scores[-1] > 4) == (3840, True)


@pytest.mark.parametrize(("count", "dimension", "unit"), [(300, 1, 1e-9), (5000, 2, 1), (2000, 100, 1e9)])
def test_one_threshold_suits_any_size_width_and_unit(count, dimension, unit):
    scores = DynamicKDE().partial_fit(normals(count, dimension) * unit).anomaly_scores()
    assert np.quantile(scores, [0.5, 0.9]) == pytest.approx([0, 1], abs=0.3)
    assert (scores > 4).mean() < 0.01


def test_scores_follow_points_that_come_and_go():
    kde = DynamicKDE(bandwidth=0.5, max_points=2000)
    near, far = kde.add_queries([[0, 0], [12, 0]])
    for usual, odd, shift in ((near, far, 0), (far, near, 12)):
        oracle.in_batches(kde.add_points, normals(2500, 2) + np.array([shift, 0]), 500)
        assert kde.anomaly_scores([usual]) < 0 < 4 < kde.anomaly_scores([odd])


@pytest.mark.parametrize("adding", ["add_points", "add_data"])
def test_other_points_score_as_queries_do_and_change_nothing(adding):
    kde, others = DynamicKDE(standardize=True), 3 * oracle.mixture(50, 3)
    getattr(kde, adding)(oracle.mixture(1500, 3))
    before, scores = saved(kde), kde.score_anomalies(others)
    assert saved(kde) == before
    assert reloaded(kde).score_anomalies(others).tolist() == scores.tolist()
    np.testing.assert_allclose(kde.anomaly_scores(kde.add_queries(others)), scores, atol=1e-4)


def test_few_points_and_equal_points():
    kde = DynamicKDE()
    assert (kde.anomaly_scores().tolist(), kde.score_anomalies([[1, 2]]).tolist()) == ([], [0])
    kde.add_points([[1, 2], [1, 2]])
    assert kde.anomaly_scores().tolist() == [0, 0]
    kde.add_points([[1, 2]] * 900 + [[1, 7], [1e300, 0]])
    scores = kde.anomaly_scores()
    assert np.isfinite(scores).all()
    assert 0 == scores[:902].max() < 4 < scores[902] < scores[903]
    assert kde.score_anomalies([]).shape == (0,)


@pytest.mark.parametrize("count", [100, 2000])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_point_with_most_of_the_weight_is_the_usual_one(count, unit):
    points = np.vstack([[[30.0, 30.0]], np.random.default_rng(0).normal(size=(count, 2))])
    weights = unit * np.r_[30 * count, np.ones(count)]
    kde = DynamicKDE(bandwidth=1.0)
    kde.add_data(points, sample_weight=weights)
    heavy, light = kde.score_anomalies([[30, 30], [0, 0]])
    assert heavy < 1 < 4 < light


def test_whole_weights_give_the_scores_of_copies():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(150, 3)), rng.integers(1, 5, 150)
    weighted = DynamicKDE(bandwidth=1.0).partial_fit(points, sample_weight=weights)
    copied = DynamicKDE(bandwidth=1.0).partial_fit(points.repeat(weights, axis=0))
    np.testing.assert_allclose(
        weighted.score_anomalies(2 * points), copied.score_anomalies(2 * points), atol=1e-3
    )
