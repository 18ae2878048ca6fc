import numpy as np
import pytest

from gpuoph._io import spill


@pytest.mark.parametrize("kind", [spill.Spill, spill.BorrowingSpill])
@pytest.mark.parametrize("most_in_memory", [10, 500, 10_000])
def test_runs_come_back_from_memory_and_from_disk(monkeypatch, kind, most_in_memory):
    monkeypatch.setattr(spill, "MOST_IN_MEMORY", most_in_memory)
    whole, stored = np.arange(900, dtype=np.uint16), kind(np.uint16)
    for array in np.split(whole, [100, 100, 400, 401]):
        stored.append(array)
    starts, lengths = np.array([0, 90, 100, 100, 400, 500, 900]), np.array([3, 10, 0, 300, 1, 400, 0])
    expected = [*range(3), *range(90, 401), *range(500, 900)]
    assert (stored.size, stored.gathered(starts, lengths).tolist()) == (900, expected)
