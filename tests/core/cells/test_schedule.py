import numpy as np

from dynkde_core._cells.store.tiles import Tiles
from dynkde_core._cells.sweep.schedule import Schedule


def schedule_of(sizes, rates):
    """``rates`` has a row for each bucket, and a column for each of a multiple of 16 points."""
    tiles, buckets = Tiles.empty(8), np.flatnonzero(sizes)
    tiles.sizes = sizes
    return Schedule.of(tiles, buckets, rates[buckets].reshape(len(buckets), -1, 16), rates.shape[1], 1, False)


def chunks_of(schedule):
    return np.split(schedule.stops, schedule.bounds[1:-1])


def test_each_bucket_is_in_one_chunk_of_one_part_and_its_visits_have_room():
    rng = np.random.default_rng(0)
    for _ in range(50):
        sizes = np.append(rng.integers(3000, size=rng.integers(200)) * rng.integers(2), 1)
        sizes[:-1] *= rng.random(len(sizes) - 1) < 0.7
        rates = rng.random((len(sizes), points := 16 * rng.integers(1, 20)), np.float32) ** 4
        schedule, count, tiles = (
            schedule_of(sizes, rates),
            int(rng.integers(1, 4)),
            -(-sizes[sizes > 0] // 16),
        )
        assert schedule.starts.tolist() == (tiles.cumsum() - tiles).tolist()
        parts = [schedule.part(number, count) for number in range(count)]
        for chunk, *pieces in zip(chunks_of(schedule), *map(chunks_of, parts), strict=True):
            assert sorted(np.concatenate(pieces)) == chunk.tolist()
        assert np.concatenate(chunks_of(schedule)).tolist() == list(range(len(tiles)))
        for part in parts:
            expected = [tiles[chunk] @ rates[sizes > 0][chunk] for chunk in chunks_of(part)]
            assert (part.bounds[0], part.bounds[-1]) == (0, len(part.stops))
            assert (part.most_visits(points) >= np.ceil(expected).ravel()).all()


def test_a_long_sweep_ends_with_its_smallest_chunks():
    sizes = np.diff(schedule_of(np.full(1000, 500), np.full((1000, 1024), 0.05, np.float32)).bounds)
    assert (np.diff(sizes) <= 1).all()
    assert 0 < sizes[-1] < sizes[0] / 5
