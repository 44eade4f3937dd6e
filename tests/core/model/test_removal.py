"""Chosen points leave the sums, the graph and saved files."""

import io

import numpy as np
import oracle
import pytest
from models import errors, graph_of, is_sampling, reloaded, saved
from scipy.spatial.distance import cdist

from dynkde_core import DynamicKDE, SimilarityGraph, SpectralClusterer
from dynkde_core._frozen import FrozenModel

pytestmark = pytest.mark.usefixtures("sample_early")


def worst_error(kde, points, bandwidth, ids):
    truth = oracle.sums(points[ids], points[kde.ids], bandwidth)
    return np.quantile(errors(kde.kernel_sums(ids), truth), 0.99)


@pytest.mark.parametrize("seed", range(4))
def test_any_mix_of_adding_removing_and_forgetting_is_exact_in_a_small_model(seed):
    rng, points = np.random.default_rng(seed), oracle.mixture(1500, 3, seed)
    kde, weights = DynamicKDE(bandwidth=0.8, method="exact"), rng.uniform(0.5, 3, 1500) ** (seed % 2)
    graph, live = kde.attach_graph(bandwidth=0.5), np.empty(0, int)
    for start in range(0, 1500, 150):
        live = np.r_[live, kde.add_points(points[start : start + 150], weights[start : start + 150])]
        leaving = rng.choice(live, rng.integers(len(live) // 2), replace=False)
        kde.remove_points(leaving)
        kde.forget(before := max(0, start - int(rng.integers(300, 900))))
        live = np.setdiff1d(live[live >= before], leaving)
        assert kde.ids.tolist() == graph.ids.tolist() == live.tolist()
        truth = oracle.weighted_sums(points[live], points[live], weights[live], 0.8)
        assert kde.kernel_sums() == pytest.approx(truth, rel=1e-4)
        assert np.isin(graph.neighbors(), live).all()
        nearest = np.sort(cdist(points[live], points[live]), axis=1)[:, 1:17]
        np.testing.assert_allclose(graph.nearest()[1], nearest, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 12])
def test_epsilon_holds_beside_a_dense_group_that_is_removed_piece_by_piece(dimension):
    rng = np.random.default_rng(0)
    points, bandwidth = rng.normal(0, 3, (20_000, dimension)), 0.4 * dimension**0.7
    group = rng.permutation(20_000)[:10_000]
    points[group] *= 0.03
    others = np.setdiff1d(np.arange(20_000), group)
    beside = others[np.argsort(np.linalg.norm(points[others], axis=1))[:300]]
    kde = DynamicKDE(bandwidth=bandwidth)
    oracle.in_batches(kde.add_points, points, 1000)
    for number, piece in enumerate(np.array_split(group, 40)):
        kde.remove_points(piece)
        if number % 4 == 3 or number > 35:
            assert worst_error(kde, points, bandwidth, beside) < 0.1
            scale = kde.n_points * np.exp(oracle.gaussian_log_volume(bandwidth, dimension))
            truth = oracle.sums(points[beside], points[kde.ids], bandwidth)
            assert np.quantile(errors(np.exp(kde.score_samples(points[beside])) * scale, truth), 0.99) < 0.1
            scored = FrozenModel(kde, SpectralClusterer()).scores(points[beside])["kernel_sum"]
            assert np.quantile(errors(scored, truth), 0.99) < 0.1
    assert is_sampling(kde)
    assert worst_error(kde, points, bandwidth, others[::10]) < 0.1


@pytest.mark.slow
def test_errors_do_not_pile_up_in_sums_that_outlive_many_turnovers():
    points, kde = oracle.mixture(68_000, 6), DynamicKDE(bandwidth=1.5)
    kde.add_points(points[:8000])
    rng, sizes = np.random.default_rng(0), []
    for start in range(8000, 68_000, 1000):
        kde.add_points(points[start : start + 1000])
        kde.remove_points(rng.choice(kde.ids[500:], 1000, replace=False))
        sizes.append(kde.nbytes)
    assert worst_error(kde, points, 1.5, np.arange(500)) < 0.1
    assert max(sizes[40:]) < 1.1 * max(sizes[:20])


@pytest.mark.slow
def test_draws_stay_fair_and_lists_stay_right():
    points, rng = oracle.mixture(14_000, 4), np.random.default_rng(0)
    graph = graph_of(points[:10_000], 1000, bandwidth=0.8)
    for start in range(10_000, 14_000, 500):
        graph.remove_points(rng.choice(graph.ids, 900, replace=False))
        graph.add_points(points[start : start + 500])
    ids, live = graph.ids, points[graph.ids]
    assert is_sampling(graph)
    assert np.isin(graph.neighbors(), ids).all()
    assert oracle.misfit(np.searchsorted(ids, graph.neighbors()), live, 0.8) < 2
    true = ids[np.argsort(cdist(live[::20], live), axis=1)[:, 1:11]]
    assert (graph.nearest()[0][::20, :, None] == true[:, None]).any(axis=1).mean() > 0.97


@pytest.mark.parametrize("count", [200, pytest.param(9000, marks=pytest.mark.slow)])
def test_a_saved_file_keeps_nothing_of_a_removed_point_and_carries_on_alike(count):
    points, kde = oracle.mixture(count + 100, 3), DynamicKDE(bandwidth=1.0)
    points[150] = 31.25, -47.5, 22.75
    kde.attach_graph(bandwidth=1.0)
    oracle.in_batches(kde.add_points, points[:count], 100)
    marks = kde._model.estimator.points(np.array([150]))[0, 1], points[150, 1]

    def is_in_file():
        with np.load(io.BytesIO(saved(kde))) as file:
            arrays = [file[name] for name in file.files if isinstance(file[name], np.ndarray)]
        return any(np.isin(array, marks).any() for array in arrays if array.dtype.kind == "f")

    assert is_in_file()
    kde.remove_points([150])
    assert not is_in_file()
    twin = reloaded(kde)
    for model in (kde, twin):
        model.add_points(points[count:])
        model.remove_points(np.arange(0, 100, 3))
    np.testing.assert_array_equal(kde.kernel_sums(), twin.kernel_sums())


def test_sums_that_fall_are_reported_as_moved():
    kde = DynamicKDE(bandwidth=1.0)
    kde.add_points([[0.0], [0.1], [0.2], [50.0]])
    kde.pop_moved()
    kde.remove_points([1, 2])
    assert kde.pop_moved().tolist() == [0]


@pytest.mark.parametrize("kind", [DynamicKDE, SimilarityGraph])
def test_a_model_can_be_emptied_and_filled_again(kind):
    model = kind()
    model.remove_points(model.add_points(oracle.mixture(50, 2)))
    assert model.n_points == 0
    assert model.add_points(np.eye(2)).tolist() == model.ids.tolist() == [50, 51]


@pytest.mark.parametrize("unknown", [-1, 1, 3, 99])
def test_an_id_that_is_no_live_point_is_refused_and_nothing_goes(unknown):
    kde = DynamicKDE(bandwidth=1.0)
    kde.add_points(np.eye(3))
    kde.add_queries(np.ones((1, 3)))
    kde.remove_points([1])
    with pytest.raises(ValueError, match=f"id {unknown} is not a live point"):
        kde.remove_points([0, unknown])
    assert kde.ids.tolist() == [0, 2, 3]


def test_lsh_refuses_at_once():
    kde = DynamicKDE(bandwidth=1.0, method="lsh")
    kde.add_points(np.eye(3))
    with pytest.raises(ValueError, match="lsh"):
        kde.remove_points([0])
    assert kde.n_points == 3
