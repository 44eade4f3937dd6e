"""Scores and clusters of other points, from a model that stands still."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
from models import KERNELS, errors, every_method, is_sampling, saved
from scipy.spatial.distance import cdist
from scipy.stats import percentileofscore

from dynkde_core import DynamicKDE, SpectralClusterer
from dynkde_core._cells.lookup.lookup import Lookup
from dynkde_core._frozen import FrozenModel

pytestmark = pytest.mark.usefixtures("sample_early")


def fitted(points, *, graph=True, **options):
    kde, clusterer = DynamicKDE(**options), SpectralClusterer()
    if graph:
        kde.attach_graph()
    oracle.in_batches(kde.add_points, points, 1000)
    return kde, clusterer, clusterer.update(kde.graph) if graph else None


@every_method
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_small_model_gives_the_oracles_scores(method, kernel):
    points, others = np.split(oracle.mixture(500, 3), [400])
    others[0] = 300
    kde, clusterer, _ = fitted(points, bandwidth=1.5, kernel=kernel, method=method)
    scores = FrozenModel(kde, clusterer).scores(others)
    logs = oracle.log_sums(others, points, 1.5, kernel)
    np.testing.assert_allclose(scores["kernel_sum"], np.exp(logs), rtol=1e-4)
    constant = (kde.log_densities([0]) - np.log(kde.kernel_sums([0])))[0]
    np.testing.assert_allclose(scores["log_density"], logs + constant, rtol=1e-5, atol=1e-4)
    ranked = oracle.log_sums_of_others(points, 1.5, kernel=kernel) - np.log(399 / 400)
    np.testing.assert_allclose(
        scores["density_percentile"], percentileofscore(ranked, logs, "mean"), atol=0.3
    )
    np.testing.assert_allclose(scores["anomaly_score"], kde.score_anomalies(others), rtol=1e-3, atol=1e-3)
    assert scores["cluster"].tolist() == clusterer.predict(others).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("dimension", "bandwidth"), [(2, 0.05), (2, 1.0), (20, 1.0), (20, 4.0)])
def test_epsilon_holds_for_typical_points_strays_and_copies(kernel, dimension, bandwidth):
    points, typical = np.split(oracle.mixture(15_500, dimension), [15_000])
    kde, clusterer, _ = fitted(points, graph=False, bandwidth=bandwidth, kernel=kernel)
    assert is_sampling(kde)
    frozen = FrozenModel(kde, clusterer)
    constant = (kde.log_densities([0]) - np.log(kde.kernel_sums([0])))[0]
    for others in (typical, np.random.default_rng(0).normal(0, 5, typical.shape), points[::30]):
        found = frozen.scores(others)["log_density"] - constant
        assert (
            np.quantile(np.abs(np.expm1(found - oracle.log_sums(others, points, bandwidth, kernel))), 0.99)
            < 0.1
        )


@pytest.mark.slow
def test_epsilon_holds_at_the_middle_of_a_cloud_where_a_few_terms_make_up_each_sum():
    rng = np.random.default_rng(0)
    points, others = rng.normal(size=(40_000, 12)), rng.normal(0, 0.15, (400, 12))
    found = FrozenModel(*fitted(points, graph=False, bandwidth=0.6)[:2]).scores(others)["kernel_sum"]
    assert np.quantile(errors(found, oracle.sums(others, points, 0.6)), 0.99) < 0.1


@pytest.mark.parametrize("count", [700, pytest.param(6000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("dimension", "metric"), [(2, "euclidean"), (70, "cosine")])
def test_scores_depend_on_neither_batches_nor_order_nor_threads_and_change_nothing(count, dimension, metric):
    points, others = np.split(oracle.mixture(count + 1500, dimension), [count])
    kde, clusterer, _ = fitted(points, metric=metric)
    assert is_sampling(kde) == (count > 700)
    before, frozen = (saved(kde), saved(clusterer)), FrozenModel(kde, clusterer)
    whole, order = frozen.scores(others), np.random.default_rng(0).permutation(len(others))
    parts = np.split(order, [1, 2, 5, 22, 300, 1400])
    with ThreadPoolExecutor(4) as pool:
        for part, scores in zip(
            parts, pool.map(lambda part: frozen.scores(others[part]), parts), strict=True
        ):
            np.testing.assert_equal(scores, {name: column[part] for name, column in whole.items()})
    assert clusterer.predict(others[:99]).tolist() == whole["cluster"][:99].tolist()
    assert (saved(kde), saved(clusterer)) == before


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 12])
def test_a_sampling_model_finds_the_nearest_rows_and_gives_its_points_their_own_clusters(dimension):
    points, others = np.split(oracle.mixture(8500, dimension), [8000])
    kde, clusterer, labels = fitted(points)
    assert is_sampling(kde)
    assert clusterer.predict(points).tolist() == labels.tolist()
    found = (
        Lookup(kde._model.estimator, np.ones(8000, bool), with_sums=False)
        .answers(kde._model.stored(others))
        .rows
    )
    true = np.argsort(cdist(others, points), axis=1)[:, :5]
    assert (
        np.mean([np.isin(wanted, listed).mean() for wanted, listed in zip(true, found, strict=True)]) > 0.95
    )


@pytest.mark.slow
def test_points_that_came_after_the_snapshot_have_no_vote_in_a_sampling_model():
    kde, clusterer, labels = fitted(oracle.blobs([2500, 2500])[0])
    kde.add_points(later := np.random.default_rng(0).normal((500, 0), 1, (3000, 2)))
    assert is_sampling(kde)
    assert set(clusterer.predict(later)) == {labels[-1]}


def test_a_small_cluster_is_not_outvoted_from_afar():
    kde, clusterer = DynamicKDE(), SpectralClusterer(n_clusters=2, min_cluster_size=1)
    graph = kde.attach_graph()
    kde.add_points(np.vstack([oracle.blobs([8])[0], [[100.0, 0.0], [101.0, 0.0]]]))
    labels = clusterer.update(graph)
    assert labels[0] != labels[-1]
    assert clusterer.predict([[70.0, 0.0], [30.0, 0.0]]).tolist() == [labels[-1], labels[0]]


@pytest.mark.parametrize("count", [1, 2])
def test_a_tiny_model_with_no_graph(count):
    frozen = FrozenModel(*fitted(np.arange(count)[:, None], graph=False, bandwidth=1.0)[:2])
    scores = frozen.scores([[0.0], [50.0]])
    assert scores["kernel_sum"][0] == pytest.approx(1 + (count - 1) * np.exp(-0.5))
    assert scores["log_density"][1] == pytest.approx(
        -((51 - count) ** 2) / 2 - np.log(count * (2 * np.pi) ** 0.5)
    )
    assert (scores["cluster"].tolist(), scores["anomaly_score"].tolist()) == ([-1, -1], [0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1, 1000])
def test_epsilon_holds_for_near_copies_of_data_that_has_none(weight):
    rng = np.random.default_rng(0)
    points = np.concatenate([rng.normal(0, 3, (18_000, 40)), rng.normal(0, 0.1, (12_000, 40))])
    points, weights, kde = rng.permutation(points), np.full(1000, weight), DynamicKDE(bandwidth=5.3)
    oracle.in_batches(lambda batch: kde.add_points(batch, weights), points, 1000)
    edited = points[:1500] + rng.normal(0, 0.01, (1500, 40))
    truth = weight * oracle.sums(edited, points, 5.3)
    scale = kde.total_weight * np.exp(oracle.gaussian_log_volume(5.3, 40))
    found = {
        "frozen": FrozenModel(kde, SpectralClusterer()).scores(edited)["kernel_sum"],
        "score_samples": np.exp(kde.score_samples(edited)) * scale,
        "queries": kde.kernel_sums(kde.add_queries(edited)),
    }
    assert [way for way, sums in found.items() if np.quantile(errors(sums, truth), 0.99) >= 0.1] == []
