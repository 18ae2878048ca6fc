"""The constants of the text rule, and the Unicode 14 tables that pin it. docs/scheme.md states the rule."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuoph import _arguments
from gpuoph._arrays import HostArray

UNITS = ("word", "char")
MAX_SHINGLE = 256

OTHER, SPACE, WORD, SOLO = range(4)  # a WORD character joins its neighbours; a SOLO one is a token by itself
PAGE = 128
# A mapping is (start in the pool << 5 | length), or 0 for the character itself.
CHARACTER = np.dtype(
    [("decomposed", "<u4"), ("folded", "<u4"), ("kind", "u1"), ("order", "u1"), ("composes", "u1"), ("assigned", "u1")]
)


class Tables(NamedTuple):
    """Code point c is characters[pages[c // PAGE] x PAGE + c % PAGE]. A pair is (first << 21 | second)."""

    pages: HostArray
    characters: HostArray
    pool: HostArray
    pairs: HostArray
    composites: HostArray


@functools.cache
def tables() -> Tables:
    with np.load(Path(__file__).with_name("unicode14.npz")) as stored:
        arrays = {name: stored[name] for name in Tables._fields}
    return Tables(**arrays | {"characters": arrays["characters"].view(CHARACTER)})


def checked(shingle: object, unit: object) -> tuple[int, str]:
    return _arguments.integer("shingle", shingle, 1, MAX_SHINGLE), _arguments.choice("unit", unit, UNITS)
