"""Compressed streams, recognised by their first bytes when read and chosen by suffix when written."""

import io
import lzma
import zlib
from pathlib import Path
from typing import Any

SUFFIXES = {".gz": "gzip", ".bz2": "bzip2", ".xz": "xz", ".zst": "zstd", ".zstd": "zstd"}
READ_ERRORS: tuple[type[BaseException], ...] = (EOFError, OSError, zlib.error, lzma.LZMAError)
_ZSTD_SKIPPABLE_FRAME = b"\x50\x2a\x4d\x18"
_MARKS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\0": "xz", b"\x28\xb5\x2f\xfd": "zstd", _ZSTD_SKIPPABLE_FRAME: "zstd"}


def recognised(head: bytes) -> str | None:
    if head[:3] == b"BZh" and head[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        return "bzip2"
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def named_by(name: str) -> str | None:
    return SUFFIXES.get(Path(name).suffix.lower())


def plain_suffix(name: str) -> str:
    path = Path(name.lower())
    return (path.with_suffix("") if named_by(name) else path).suffix


class _GzipWriter(io.RawIOBase):
    """Gathers small writes, so that zlib works long enough for other threads to gain from it. It names no time."""

    _GATHERED = 1 << 18

    def __init__(self, file: Any) -> None:
        self._file, self._pending, self._n_members = file, bytearray(), 0
        self._compressor: Any = None

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._pending += data
        if len(self._pending) >= self._GATHERED:
            self._compress()
        return len(data)

    def _compress(self) -> None:
        self._compressor = self._compressor or zlib.compressobj(6, wbits=31)
        self._file.write(self._compressor.compress(self._pending))
        self._pending.clear()

    def end_member(self) -> None:
        """What follows can be decompressed without what came before."""
        self._compress()
        self._file.write(self._compressor.flush())
        self._compressor, self._n_members = None, self._n_members + 1

    def close(self) -> None:
        try:
            if not self.closed and (self._pending or self._compressor or not self._n_members):
                self.end_member()
        finally:
            super().close()


def through_codec(file: Any, compression: str, mode: str) -> Any:
    """A stream that decompresses from `file` (mode "rb") or compresses into it ("wb")."""
    if compression == "gzip":
        import gzip

        return gzip.GzipFile("", mode, fileobj=file) if mode == "rb" else _GzipWriter(file)
    if compression == "bzip2":
        import bz2

        return bz2.open(file, mode)
    if compression == "xz":
        return lzma.open(file, mode)
    import pyarrow as pa

    if mode == "rb":
        return io.BufferedReader(pa.CompressedInputStream(file, "zstd"))
    return pa.CompressedOutputStream(file, "zstd")
