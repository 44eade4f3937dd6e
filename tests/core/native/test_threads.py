import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import oracle
import pytest

from dynkde_core import DynamicKDE
from dynkde_core._native.threads import in_parallel

pytestmark = pytest.mark.usefixtures("sample_early")


PROGRAM = """
import hashlib, io, sys
import numpy as np
from dynkde_core import DynamicKDE, SpectralClusterer

points = np.random.default_rng(0).normal(size=(14_000, 24))
kde, clusterer = DynamicKDE(epsilon=0.2, max_points=11_000), SpectralClusterer(n_clusters=5)
graph = kde.attach_graph()
for batch in np.split(points, 7):
    kde.add_points(batch)
clusterer.update(graph)
kde.save(file := io.BytesIO())
clusterer.save(file)
print(hashlib.sha256(file.getvalue()).hexdigest(), "apache_beam" in sys.modules)
"""


@pytest.mark.slow
def test_the_thread_count_changes_no_bit_and_beam_is_not_needed():
    outputs = set()
    for threads in ("1", "2", "5"):
        environment = os.environ | {"NUMBA_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads}
        outputs.add(subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True))
    assert len(outputs) == 1
    assert outputs.pop().endswith(" False\n")


def test_models_run_side_by_side_and_the_seed_matters():
    points = oracle.mixture(7000, 8)

    def run(seed):
        kde = DynamicKDE(seed=seed)
        oracle.in_batches(kde.add_points, points, 1000)
        return kde.kernel_sums().tolist()

    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(run, [0, 1] * 3))
    assert results == [run(0), run(1)] * 3
    assert results[0] != results[1]


def test_each_range_is_done_once_and_in_order_among_many_callers():
    def run(parts):
        done = []
        results = in_parallel(lambda *call: done.append(call) or call, list(range(parts + 1)))
        return results == sorted(done) == [(part, part, part + 1) for part in range(parts)]

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(run, [1, 2, 3, 8] * 500))


@pytest.mark.parametrize("failing", [0, 1])
@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_an_error_reaches_the_caller_once_no_task_is_running(failing, error):
    running = set()

    def task(number, *_):
        running.add(number)
        time.sleep(0.01 if number == failing else 0.05)
        running.remove(number)
        if number == failing:
            raise error

    with pytest.raises(error):
        in_parallel(task, [0, 1, 2])
    assert not running
    assert in_parallel(lambda number, *_: number, [0, 1, 2]) == [0, 1]
