"""A search comes up for air by its cost, so that Ctrl-C, progress and the warning of a long wait are on time."""

import threading

import numpy as np
import pytest
import scipy.sparse

import gpuoph
from gpuoph._backends.cpu.native import library
from gpuoph._base import threads

pytestmark = pytest.mark.filterwarnings("ignore::gpuoph.DataWarning")
SEARCHES = "nearest", "nearest_within", "nearest_weighted"


def rows_of(n_rows, length, width):
    return scipy.sparse.random(n_rows, width, length / width, "csr", rng=0)


def watch(monkeypatch, note):
    """Calls `note` before each search that the library runs."""
    for name in SEARCHES:
        call = getattr(library, name)
        monkeypatch.setattr(library, name, lambda *arguments, call=call: note(arguments) or call(*arguments))


def test_a_call_takes_few_queries_if_their_lists_are_long(monkeypatch):
    class Enough(Exception):
        pass

    def stop(arguments):
        raise Enough(arguments[1] - arguments[0])

    watch(monkeypatch, stop)
    counts = {}
    for n in (10, 2000):
        with pytest.raises(Enough) as first_call:
            gpuoph.nearest_neighbors(rows_of(8192, 40, 400), n, n_threads=1)
        (counts[n],) = first_call.value.args
    assert counts[10] == 4096
    assert 0 < counts[2000] < 1000


def test_so_does_a_call_that_ranks_by_estimates(monkeypatch):
    counts = []
    monkeypatch.setattr(library, "best_matches", lambda queries, *rest: counts.append(len(queries)))
    signatures = gpuoph.OnePermutationHasher(16).hash(rows_of(5000, 40, 400))
    gpuoph.nearest_neighbors(signatures, 2000, signatures[:1000], estimate=True, n_threads=1)
    assert 0 < max(counts) < 100


@pytest.mark.parametrize("search", ["own", "queries", "pairs"])
def test_a_weighted_search_stops_by_its_work_and_goes_on_where_it_was(monkeypatch, search):
    matrix, calls = rows_of(300, 100, 400), []
    asked = {"measure": "cosine", "weighted": True, "n_threads": 1}
    run = {
        "own": lambda **more: gpuoph.nearest_neighbors(matrix, 5, **asked, **more),
        "queries": lambda **more: gpuoph.nearest_neighbors(matrix, 5, matrix[::-1], **asked, **more),
        "pairs": lambda **more: gpuoph.similar_pairs(matrix, 0.2, **asked, **more),
    }[search]
    monkeypatch.setattr("gpuoph._backends.cpu.weight_planes.MOST_WORK", 20_000)
    watch(monkeypatch, calls.append)
    assert np.array_equal(run(), run(backend="numpy"))
    assert 10 < len(calls) < 300


@pytest.mark.parametrize("share_out", [threads.run_all, lambda *arguments: list(threads.stream(*arguments))])
def test_the_other_threads_stop_with_the_one_that_was_interrupted(monkeypatch, share_out):
    has_begun, has_ended, outcomes = threading.Event(), threading.Event(), []

    def run(task):
        if task == 0 if share_out is not threads.run_all else threading.current_thread() is threading.main_thread():
            has_begun.wait()
            raise KeyboardInterrupt
        has_begun.set()
        try:
            for _ in range(20_000):
                gpuoph.nearest_neighbors([{1, 2}, {2, 3}])
            outcomes.append("went on to the end")
        finally:
            has_ended.set()

    with threads.Limit(2), pytest.raises(KeyboardInterrupt):
        share_out(run, range(2))
    assert has_ended.wait(100)
    assert not outcomes


def test_a_long_build_runs_beside_the_thread_that_takes_ctrl_c(monkeypatch):
    builders, build = [], library.build_planes
    monkeypatch.setattr(
        library, "build_planes", lambda *own: builders.append(threading.current_thread()) or build(*own)
    )
    monkeypatch.setattr("gpuoph._backends.cpu.neighbors._IDS_OF_A_SHORT_BUILD", 1000)
    matrix = rows_of(200, 10, 100)
    assert np.array_equal(gpuoph.nearest_neighbors(matrix), gpuoph.nearest_neighbors(matrix, backend="numpy"))
    assert builders
    assert threading.current_thread() not in builders
    with pytest.raises(ZeroDivisionError):
        threads.aside(lambda: 1 / 0)
