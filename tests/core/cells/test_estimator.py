"""What only ``cells`` does: looking for copies, saving work, and sharing tiles in a large model."""

import numpy as np
import oracle
import pytest
from models import reloaded

from dynkde_core import DynamicKDE, SimilarityGraph
from dynkde_core._cells import estimator
from dynkde_core._cells.store.cells import RINGS
from dynkde_core._cells.store.copies import fingerprints, look_up
from dynkde_core._cells.sweep.sweep import sweep

pytestmark = pytest.mark.usefixtures("sample_early")


def repeated(jitter):
    """6,000 points in 40 dimensions, each four times over, in random order."""
    rng = np.random.default_rng(0)
    points = rng.permutation(np.repeat(rng.normal(size=(6000, 40)), 4, axis=0))
    return points + rng.normal(0, jitter, points.shape)


@pytest.mark.slow
@pytest.mark.parametrize("jitter", [0, 0.02])
@pytest.mark.parametrize("bandwidth", [0.7, 1.8])
def test_epsilon_holds_where_copies_make_up_the_sums(jitter, bandwidth):
    points, kde = repeated(jitter), DynamicKDE(bandwidth=bandwidth, epsilon=0.2)
    oracle.in_batches(kde.add_points, points, 1000)
    rows = np.arange(0, len(points), 24)
    truth = oracle.sums(points[rows], points, bandwidth)
    scale = len(points) * np.exp(oracle.gaussian_log_volume(bandwidth, 40))
    assert np.quantile(np.abs(kde.kernel_sums(rows) / truth - 1), 0.99) < 0.2
    assert np.quantile(np.abs(np.exp(kde.score_samples(points[rows])) * scale / truth - 1), 0.99) < 0.2


@pytest.fixture
def _soon_large(monkeypatch):
    monkeypatch.setattr(estimator, "_ROWS_FOR_SHARING", 150)


@pytest.mark.slow
@pytest.mark.usefixtures("_soon_large")
def test_shared_tiles_leave_sums_unbiased_and_within_epsilon():
    points, runs = oracle.mixture(4000, 6), 20
    truth, ratios = oracle.sums(points, points, 2.5), []
    for seed in range(runs):
        kde = DynamicKDE(bandwidth=2.5, epsilon=0.5, seed=seed)
        oracle.in_batches(kde.add_points, points, 50)
        ratios.append(kde.kernel_sums() / truth)
    ratios = np.array(ratios)
    assert np.quantile(np.abs(ratios - 1), 0.99) < 0.5
    for group in (slice(1000), slice(-1000, None)):
        means = ratios[:, group].mean(axis=1)
        assert abs(means.mean() - 1) < 4 * means.std(ddof=1) / np.sqrt(runs)


def spread_of_oldest_sums(points, batch, **options):
    kde = DynamicKDE(**options)
    oracle.in_batches(kde.add_points, points, batch)
    return (kde.kernel_sums(range(1000)) / oracle.sums(points[:1000], points, kde.bandwidth)).std()


@pytest.mark.slow
def test_no_tile_always_gets_the_larger_party(monkeypatch):
    points, spreads = np.random.default_rng(0).normal(size=(12_000, 3)), []
    for rows in (10**9, 150):
        monkeypatch.setattr(estimator, "_ROWS_FOR_SHARING", rows)
        spreads.append(spread_of_oldest_sums(points, 40, bandwidth=10.0, epsilon=0.3))
    assert spreads[0] != spreads[1]
    assert spreads[1] < 2 * spreads[0]


@pytest.mark.slow
@pytest.mark.usefixtures("_soon_large")
def test_tiles_are_shared_in_turn(monkeypatch):
    def from_random_tiles(tiles, batch, sample, *rest):
        return sweep(tiles, batch, sample._replace(carries_on=False), *rest)

    points = np.random.default_rng(0).normal(size=(40_000, 30))
    in_turn = spread_of_oldest_sums(points, 500, bandwidth=30.0, epsilon=0.5)
    monkeypatch.setattr(estimator, "sweep", from_random_tiles)
    assert in_turn < 0.7 * spread_of_oldest_sums(points, 500, bandwidth=30.0, epsilon=0.5)


def test_a_larger_epsilon_evaluates_fewer_pairs(monkeypatch):
    def counted(tiles, batch, sample, *rest):
        pairs[-1] += sample.rates.sum(axis=(1, 2)) @ tiles.sizes[sample.buckets]
        return sweep(tiles, batch, sample, *rest)

    monkeypatch.setattr(estimator, "sweep", counted)
    points, pairs = np.random.default_rng(0).normal(size=(40_000, 30)), []
    for epsilon in (0.1, 0.3, 0.6):
        pairs.append(0)
        oracle.in_batches(DynamicKDE(bandwidth=30.0, epsilon=epsilon).add_points, points, 1000)
    assert pairs[0] > 3 * pairs[1]
    assert pairs[1] > 1.5 * pairs[2]  # the bulk falls to 0.35, and the pilot stays as it is


@pytest.mark.usefixtures("_soon_large")
@pytest.mark.parametrize("jitter", [0, 0.02])
def test_a_loaded_model_knows_its_copies_and_turns(jitter):
    points, kde = repeated(jitter)[:8000], DynamicKDE(bandwidth=3.0, epsilon=0.3)
    oracle.in_batches(kde.add_points, points[:6000], 200)
    loaded = reloaded(kde)
    for model in (kde, loaded):
        oracle.in_batches(model.add_points, points[6000:], 200)
    assert loaded.kernel_sums().tolist() == kde.kernel_sums().tolist()


def test_copies_are_looked_up_after_the_origin_has_moved_and_count_in_the_size():
    points = np.round(np.random.default_rng(0).normal(size=(3000, 12)) * 64).astype(np.float32)
    kde = DynamicKDE(bandwidth=1.0, epsilon=0.5).partial_fit(points)
    cells_estimator = kde._model.estimator
    size, table = kde.nbytes, cells_estimator.cells.copies
    cells_estimator.translate(np.full(12, 512, np.float32))
    prints = fingerprints(cells_estimator.points(np.arange(3000)))
    assert look_up(cells_estimator.cells.copies, prints).min() >= 0
    cells_estimator.cells.copies = table[:0]
    assert size - kde.nbytes == table.nbytes >= 12 * 3000


@pytest.mark.slow
def test_a_new_point_samples_a_large_cell_unless_that_holds_its_copy(monkeypatch):
    points = np.random.default_rng(0).normal(size=(40_100, 40))
    graph, at_home = SimilarityGraph(bandwidth=0.5, epsilon=0.9), []
    oracle.in_batches(graph.add_points, points[:40_000], 4000)

    def noting(tiles, batch, sample, *others):
        homes = graph._model.estimator.cells.distances_from(batch.points).homes[: len(batch.points)]
        is_home, sizes = sample.buckets[:, None] // RINGS == homes, tiles.sizes[sample.buckets]
        rates = sample.rates.reshape(len(sizes), -1)[:, : len(homes)]
        at_home.append(sizes @ (rates * is_home) / (sizes @ is_home))
        return sweep(tiles, batch, sample, *others)

    monkeypatch.setattr(estimator, "sweep", noting)
    graph.add_points(np.concatenate([points[40_000:], points[:100]]))
    assert np.median(at_home[0][:100]) < 0.3
    assert (graph.neighbors()[-100:] == np.arange(100)[:, None]).all()
