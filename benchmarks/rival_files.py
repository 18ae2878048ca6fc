"""What a user would write in place of `gpuoph dedup DIR -o OUT/`, with Polars and FastSketchLSH. No pair is checked."""

import sys
from pathlib import Path

import numpy as np
import polars as pl
from FastSketchLSH import FastSimilaritySketch
from scipy import sparse

N_BANDS, BAND_BINS, WORDS = 16, 8, 5


def load(shard: Path, columns: list[str] | None = None) -> pl.DataFrame:
    if shard.suffix in (".parquet", ".csv"):
        return getattr(pl, f"read_{shard.suffix[1:]}")(shard, columns=columns)
    return pl.read_ndjson(
        shard,
    )


def bands_of(shard: Path, sketcher: FastSimilaritySketch) -> np.ndarray:
    text = pl.col("text").str.to_lowercase().str.replace_all("\n", " ", literal=True)
    words = load(shard, ["text"]).select(text.str.split(" ")).to_series()
    ends, hashes = words.list.len().cum_sum().to_numpy(), words.explode().hash().to_numpy()
    runs = hashes.copy()
    for shift in range(1, WORDS):
        np.multiply(runs, np.uint64(0xD6E8FEB86659FD93), out=runs)
        runs[:-shift] += hashes[shift:]
    sketches = sketcher.batch_csr(runs, np.append(0, ends).astype(np.uint64), prehashed=True, num_threads=1)
    weights = np.uint64(0x2545F4914F6CDD1D) ** np.arange(1, BAND_BINS + 1, dtype=np.uint64)
    return np.asarray(sketches, np.uint64).reshape(-1, N_BANDS, BAND_BINS) @ weights


def is_first(bands: np.ndarray) -> np.ndarray:
    """Of the rows that bands connect."""
    rows = np.arange(len(bands))
    firsts = [
        own[where] for _, own, where in (np.unique(band, return_index=True, return_inverse=True) for band in bands.T)
    ]
    graph = sparse.coo_array(
        (np.ones(bands.size, bool), (np.tile(rows, N_BANDS), np.concatenate(firsts))), (len(rows),) * 2
    )
    return np.isin(rows, np.unique(sparse.csgraph.connected_components(graph, directed=False)[1], return_index=True)[1])


def main(folder: Path, output: Path) -> None:
    shards, sketcher = sorted(folder.iterdir()), FastSimilaritySketch(N_BANDS * BAND_BINS, 1)
    bands = [bands_of(shard, sketcher) for shard in shards]
    keep = is_first(np.concatenate(bands))
    output.mkdir()
    for shard, own in zip(shards, bands, strict=True):
        kept, keep, target = load(shard).filter(keep[: len(own)]), keep[len(own) :], output / shard.name
        if shard.suffix in (".parquet", ".csv"):
            getattr(kept, f"write_{shard.suffix[1:]}")(target)
        else:
            kept.write_ndjson(target, compression={".gz": "gzip", ".zst": "zstd"}.get(shard.suffix, "uncompressed"))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
