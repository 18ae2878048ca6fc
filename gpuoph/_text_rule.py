"""The constants of the text rule, and the Unicode 14 tables that pin it. docs/scheme.md states the rule."""

import dataclasses
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuoph._base import arguments
from gpuoph._base.arrays import HostArray
from gpuoph._scheme import Scheme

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
    with np.load(Path(__file__).with_name("_unicode14.npz")) as stored:
        arrays = {name: stored[name] for name in Tables._fields}
    return Tables(**arrays | {"characters": arrays["characters"].view(CHARACTER)})


@dataclasses.dataclass(frozen=True)
class Shingling:
    """How a text becomes a set."""

    size: int = 5
    unit: str = "word"

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", arguments.integer("shingle", self.size, 1, MAX_SHINGLE))
        arguments.choice("unit", self.unit, UNITS)

    @classmethod
    def of(cls, scheme: Scheme) -> "Shingling":
        """The defaults stand in for what a scheme does not say."""
        return cls(cls.size if scheme.shingle is None else scheme.shingle, scheme.unit or cls.unit)

    def recorded_in(self, scheme: Scheme) -> Scheme:
        return dataclasses.replace(scheme, shingle=self.size, unit=self.unit)
