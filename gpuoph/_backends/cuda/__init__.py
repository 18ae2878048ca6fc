"""The "cuda" back end: the kernels in kernels/cuda, launched through CuPy on the caller's device and stream."""

# The names imported here are the operations of contract.py.
# ruff: noqa: F401
# mypy: implicit-reexport

from gpuoph._backends.cuda.device import current, free_bytes, new_signatures, probe
from gpuoph._backends.cuda.hashing import hash_sets, hash_unchecked
from gpuoph._backends.cuda.learning import fill_codes, histogram, row_sums
from gpuoph._backends.cuda.linking import link_bands
from gpuoph._backends.cuda.neighbors import all_pairs, nearest, neighbor_index
from gpuoph._backends.cuda.overlaps import download, similarities
from gpuoph._backends.cuda.preparing import distinct, ordered_weights, searchable
from gpuoph._backends.cuda.ranking import best_matches
from gpuoph._backends.cuda.resident import gathered, prepared, set_bits, shingled
from gpuoph._backends.cuda.signatures import (
    band_keys,
    bin_totals,
    densify,
    expand,
    match_counts,
    pack,
    packed_counts,
    row_offsets,
    unpack,
)
from gpuoph._backends.cuda.sorting import sorted_segments
from gpuoph._backends.cuda.streaming import Feeder
from gpuoph._backends.cuda.text import hash_sequences
from gpuoph._backends.cuda.weighted import hash_weighted, hash_weighted_unchecked, repeating_rows

NAME = "cuda"
