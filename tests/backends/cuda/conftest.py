import pytest

from gpuoph._backends import registry


@pytest.fixture
def small(cupy, exposed, monkeypatch):
    limits = {
        "spans.HEAD": 512,
        "spans.TILE": 128,
        "streaming.BATCH_BYTES": 4096,
        "linking.KEYS_AT_ONCE": 500,
        "signatures.BINS_AT_ONCE": 700,
        "ranking.FEWEST_SLICE_ROWS": 20,
        "weighted._MOST_RANKS": 200,
    }
    for name, value in limits.items():
        monkeypatch.setattr(f"gpuoph._backends.cuda.{name}", value)
    monkeypatch.setattr("gpuoph._readers.memory.sequences.DEVICE_ITEMS", 900)


@pytest.fixture
def cuda():
    return registry.load("cuda")
