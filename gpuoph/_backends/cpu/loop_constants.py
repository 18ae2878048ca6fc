"""What the loops and their callers agree on. It is apart from the loops, which import Numba."""

import numpy as np

HASH_BITS = 56
WHOLE = 65535  # what is left of a row from a key on is kept as a part of this, rounded up
FACTS = np.dtype([("size", "f8"), ("bits", "u8")])  # of a place; each of its ids sets one of the bits

COUNT, INSERT, RETRACT = range(3)  # what to do to an index
# What to look for in one. EARLIEST takes no notice of which places are kept; SETTLE then mends that, in order. FIRSTS
# only measures each place against its parent.
ALL, EARLIEST, SETTLE, UNITE, FIRSTS = range(5)
STAMP, WORK, FOUND, HELD, HELD_MASK = range(5)  # a workspace's counters

BITMAP_WORDS = 4  # for nearest neighbours: a bit in each set for each of the most frequent ids

# For weighted hashing: a list of strips that stays in the first-level cache, with its columns in different cache sets.
MOST_STRIPS, STRIP_COLUMNS = 264, 8
