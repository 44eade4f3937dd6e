import numpy as np

from dynkde_core._native.arrays import extended, places_of_ids


def test_ids_are_found_with_and_without_gaps():
    rng = np.random.default_rng(0)
    for _ in range(100):
        ids = np.arange(first := rng.integers(50), first + rng.integers(40))
        ids = ids[rng.random(len(ids)) >= rng.choice([0, 0.1])]
        wanted, places = (
            rng.integers(-2, 100, (rng.choice([1, 30]), 20), np.int32),
            dict(map(reversed, enumerate(ids))),
        )
        assert places_of_ids(ids, wanted).tolist() == [[places.get(one, -1) for one in row] for row in wanted]


def test_an_array_keeps_its_rows_as_it_grows_by_small_and_large_steps():
    array, counts = np.empty((0, 64), np.float32), [3, 0, 500, 9000, 1, 40_000, 9000, 300_000]
    for number, count in enumerate(counts):
        array = extended(array, count, number)
    assert (array == np.repeat(np.arange(len(counts)), counts)[:, None]).all()
