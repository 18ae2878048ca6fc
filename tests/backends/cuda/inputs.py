"""Generated input for the device, and comparing what comes back."""

import ctypes

import numpy as np

from gpuoph import EMPTY
from gpuoph._base.strings import from_tokens

WIDE = "é", "ß", "я", "文", "ก่", "\u3000", "\u2028", "’", "\u200b", "😀", "𠀀", "𐐀", "\U000f0000", "\u07ff", "\x85"


def same(ours, theirs):
    ours, theirs = (one if isinstance(one, tuple) else (one,) for one in (ours, theirs))
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(a.get() if hasattr(a, "get") else np.asarray(a), np.asarray(b))


def generated_texts():
    """Every ASCII character alone, and wide ones and long words across the edges of lanes, windows and tiles."""
    random, ascii_ = np.random.default_rng(0), list(map(chr, range(128)))
    texts = [
        " ".join(f"a{one}b {one}" for one in ascii_),
        "",
        " ",
        "\t\r\n\x1c\x1f",
        ":)",
        " :) ",
        "\x08\x0e!",
        "\x1b",
        "A",
        "Z@[",
    ]
    texts += [
        "x" * (edge - 3) + " " * shift + one + "y z w" for edge in (16, 512) for shift in range(4) for one in WIDE[2::4]
    ]
    texts += ["." * 470 + one * 90 + " end" for one in ("𐐀", "𠀀", "я")] + [
        "𐐀" * 300,
        "w" * 1500 + " a b",
        "." * 900 + "a",
    ]
    pieces = [*ascii_, *WIDE * 3, *" " * 30, *["word", "Longer_word_of_24_bytes_"] * 5]
    return texts + [
        "".join(pieces[one] for one in random.integers(len(pieces), size=size)) for size in (3, 9, 40, 250, 600)
    ]


class ArrowOnDevice:
    """A column as Arrow's C device interface describes it, laid out by hand from the specification."""

    def __init__(self, cupy, texts, offset_type=np.int32, skipped=3):
        texts = ["left out"] * skipped + list(texts)
        stored = from_tokens("bytes under a null" if text is None else text for text in texts)
        valid = np.packbits([text is not None for text in texts], bitorder="little")
        self._arrays = [cupy.asarray(one) for one in (valid, stored.offsets.astype(offset_type), stored.data)]
        self._event = cupy.cuda.get_current_stream().record()
        self._buffers = np.array([*(one.data.ptr for one in self._arrays), self._event.ptr], np.uint64)
        words = [len(texts) - skipped, -1, skipped, 3, 0, self._buffers.ctypes.data, 0, 0, 1, 0]
        self._array = np.array([*words, 0, 2, self._buffers[3:].ctypes.data, 0, 0, 0], np.int64)
        self._format = ctypes.create_string_buffer(b"u" if offset_type == np.int32 else b"U")
        self._schema = np.array([ctypes.addressof(self._format), *[0] * 8], np.int64)

    def __arrow_c_device_array__(self, requested_schema=None):
        prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
        new = prototype(("PyCapsule_New", ctypes.pythonapi))
        return new(self._schema.ctypes.data, b"arrow_schema", None), new(
            self._array.ctypes.data, b"arrow_device_array", None
        )


def signatures(n_rows, k, seed=0, high=2**32 - 1):
    """From empty rows to full ones, with few values in a bin so that rows match and tie."""
    random = np.random.default_rng(seed)
    pool = np.random.default_rng(k).integers(high - min(high, 2**31), high, (3, k), dtype=np.uint32)
    pool[0, ::3], pool[1, ::5], pool[2, ::7] = 0, high - 1, 1
    values = pool[random.integers(3, size=(n_rows, k)), np.arange(k)]
    filled = np.resize([1, 0, 0.5, 1.5 / k, 0.9, 0.02, 0.3], n_rows)[:, None]
    return np.where(random.random((n_rows, k)) < filled, values, EMPTY).astype(np.uint32)


def roots(parents):
    while (parents != parents[parents]).any():
        parents = parents[parents]
    return parents
