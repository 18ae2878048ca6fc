"""A text file in any encoding, as blocks of whole lines in UTF-8, and the way back."""

import codecs
import contextlib
import copy
import io
import re
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from gpuoph._base.errors import FormatError, InputError
from gpuoph._base.strings import is_utf8
from gpuoph._io.compression import READ_ERRORS
from gpuoph._io.sources import Source

MAX_RECORD = 256 << 20
BLOCK = 2 << 20
_PLAIN_BLOCK = 2 << 20
_HEAD = 1 << 18
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Windows-1252 with its five holes filled from Latin-1, so that it reads both and every byte comes back as it was.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_UTF8_SEQUENCE = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}")
_ASCII = bytes(range(128))
_OVERRIDE = "--encoding overrides that"


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) < max(1, len(head) // 8) or min(even, odd) * 4 > max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _looks_like_utf8(block: bytes) -> bool:
    return 4 * len(_UTF8_SEQUENCE.findall(block)) > len(block.translate(None, _ASCII))


def _looks_western(block: bytes) -> bool:
    """Western text has few accents, seldom three in a row, and seldom looks like UTF-8 by accident."""
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{4,}", block)))
    return not _looks_like_utf8(block) and 3 * in_runs <= len(block.translate(None, _ASCII))


class _Recoded(io.RawIOBase):
    def __init__(self, file: BinaryIO, encoding: str, newline: str) -> None:
        self._file, self._decoder, self._newline = file, codecs.getincrementaldecoder(encoding)(), newline
        self._output = "latin-1" if encoding == "latin-1" and newline == "\r" else "utf-8"
        self._pending = b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._pending:
            raw = self._file.read(1 << 12)
            self._pending = self._decoder.decode(raw, not raw).replace(self._newline, "\n").encode(self._output)
            if not raw:
                break
        size = min(len(buffer), len(self._pending))
        buffer[:size], self._pending = self._pending[:size], self._pending[size:]
        return size


class TextFile:
    """With no mark and no `encoding`, a file is UTF-8, unless its first non-ASCII text is plainly Windows-1252.

    If it is lenient, stray bytes in UTF-8 are passed on, for the reader to find in the record that holds them.
    """

    def __init__(
        self, source: Source, encoding: str | None, notify: Callable[[str], None], is_lenient: bool = False
    ) -> None:
        self._is_lenient = is_lenient
        self.source, self.notify = source, notify
        raw = source.head(_HEAD)
        self.is_short = len(raw) < _HEAD
        self.mark = next((mark for mark in _MARKS if raw.startswith(mark)), b"")
        self.encoding = _MARKS.get(self.mark) or _codec_name(encoding) or _unmarked_utf16(raw)
        self.is_western = False
        head = raw[len(self.mark) :].decode(self.encoding or "utf-8", "replace")
        self.newline = "\r" if head.count("\r") > 2 * head.count("\n") and "\r\n" not in head else "\n"
        self.head = head.replace(self.newline, "\n")

    def first_lines(self, count: int) -> list[str]:
        """Whole ones, unless the first is too long."""
        lines = self.head.split("\n", count)
        is_whole = len(lines) == 1 or (self.is_short and len(lines) <= count and lines[-1])
        return [line.rstrip("\r") for line in (lines if is_whole else lines[:-1])]

    def for_source(self, source: Source, notify: Callable[[str], None]) -> "TextFile":
        twin = copy.copy(self)
        twin.source, twin.notify = source, notify
        return twin

    @property
    def needs_recoding(self) -> bool:
        return self.encoding not in (None, "utf-8") or self.newline != "\n"

    @contextlib.contextmanager
    def _open(self) -> Iterator[BinaryIO]:
        with self.source.open() as file:
            file.read(len(self.mark))
            recoded = _Recoded(file, self.encoding or "latin-1", self.newline)
            yield io.BufferedReader(recoded) if self.needs_recoding else file

    def error(self, offset: int, lines_after: int, cause: str) -> FormatError:
        """Lines are counted only now, by reading again, so that good files do not pay for it."""
        line = 1 + lines_after
        with contextlib.suppress(*READ_ERRORS, UnicodeError), self._open() as file:
            while offset and (chunk := file.read1(min(offset, 1 << 13))):  # type: ignore[attr-defined]
                line, offset = line + chunk.count(b"\n"), offset - len(chunk)
        return FormatError(f"{self.source.name}, line {line}: {cause}")

    def _whole_lines(self, file: BinaryIO, offset: int, end: int) -> Iterator[bytes]:
        """Reads end at multiples of BLOCK, where the checksums need no copy."""
        unfinished: list[bytes] = []
        n_unfinished, position = 0, offset
        while chunk := file.read(min(BLOCK - (position + len(self.mark)) % BLOCK, end - position)):
            position += len(chunk)
            if n_unfinished + chunk.find(b"\n") > MAX_RECORD:
                raise self.error(position - len(chunk), 0, f"the line is over the limit of {MAX_RECORD >> 20} MiB")
            if length := chunk.rfind(b"\n") + 1:
                block, unfinished = b"".join([*unfinished, memoryview(chunk)[:length]]), []
                n_unfinished = 0
                yield block
            unfinished.append(chunk[length:])
            if (n_unfinished := n_unfinished + len(chunk) - length) > MAX_RECORD:
                raise self.error(position - n_unfinished, 0, f"the line is over the limit of {MAX_RECORD >> 20} MiB")
        if n_unfinished:
            yield b"".join(unfinished)

    def raw_blocks(self, whole_lines: bool = True, start: int = 0) -> Iterator[tuple[int, bytes]]:
        """Offsets and blocks in which ASCII stands for itself. Only the last may lack its newline."""
        offset, end = (max(0, edge - len(self.mark)) for edge in self.source.span or (0, 2**63))
        offset = max(offset, start - len(self.mark))
        try:
            with self._open() as file:
                if offset:
                    file.seek(offset + len(self.mark))
                for block in self._whole_lines(file, offset, end) if whole_lines else _whole_characters(file):
                    yield offset, block
                    offset += len(block)
        except UnicodeError as error:
            raise self.error(
                2**63, 0, f"this line or one soon after is not {self.encoding}; pass --encoding"
            ) from error
        except READ_ERRORS as error:
            if not self.source.compression or getattr(error, "filename", None):
                raise
            raise self.error(
                2**63, 0, f"the {self.source.compression} stream is truncated or damaged ({error})"
            ) from error

    def padded_blocks(self, padding: int) -> Iterator[tuple[int, memoryview]]:
        """As raw_blocks, each with a final newline and `padding` more bytes of any value. Seldom copies."""
        start, end = self.source.span or (0, self.source.size)
        start = max(start, len(self.mark))
        if not self.source.compression and not self.needs_recoding:
            with self.source.open() as file:
                while end - file.seek(start) > _PLAIN_BLOCK:
                    block = file.read(_PLAIN_BLOCK)
                    if not (length := block.rfind(b"\n", 0, -padding) + 1):
                        break
                    yield start - len(self.mark), memoryview(block)[: length + padding]
                    start += length
        for offset, block in self.raw_blocks(start=start):
            yield offset, memoryview(block + (b"" if block.endswith(b"\n") else b"\n") + bytes(padding))

    def blocks(
        self, whole_lines: bool = True, is_sound: Callable[[bytes], bool] = is_utf8
    ) -> Iterator[tuple[int, bytes]]:
        """As raw_blocks, in valid UTF-8."""
        seen_utf8 = self.encoding is not None
        for offset, block in self.raw_blocks(whole_lines):
            if block.isascii():
                pass
            elif self.is_western:
                block = self._from_western(offset, block)
            elif is_sound(block):
                seen_utf8 = True
            else:
                try:
                    block.decode()
                except UnicodeDecodeError as error:
                    if not seen_utf8 and _looks_western(block):
                        self.notify(f"{self.source.name} is not UTF-8, so it was read as Windows-1252; {_OVERRIDE}")
                        self.is_western, block = True, self._from_western(offset, block)
                    elif not (self._is_lenient and (seen_utf8 or _looks_like_utf8(block))):
                        raise self._not_utf8(offset, block, error.start) from None
            yield offset, block

    def _not_utf8(self, offset: int, block: bytes, position: int) -> FormatError:
        cause = f"byte {block[position]:#x} is not UTF-8, and the file's encoding is unclear or mixed; pass --encoding"
        return self.error(offset + position, 0, cause)

    def _from_western(self, offset: int, block: bytes) -> bytes:
        if len(_UTF8_SEQUENCE.findall(block)) >= 8 and _looks_like_utf8(block):
            raise self.error(
                offset, 0, "UTF-8 follows Windows-1252 from about here; pass --encoding to read it all as one"
            )
        return codecs.charmap_decode(block, "strict", _WESTERN)[0].encode()

    def as_stored(self, text: bytes) -> bytes:
        """The inverse of decoding: the file's own bytes for some of its lines."""
        text = text if self.newline == "\n" else text.replace(b"\n", b"\r")
        if self.is_western:
            return codecs.charmap_encode(text.decode(), "strict", codecs.charmap_build(_WESTERN))[0]
        return text if self.encoding in (None, "utf-8") else text.decode().encode(self.encoding or "")


def _whole_characters(file: BinaryIO) -> Iterator[bytes]:
    while block := file.read(BLOCK):
        rest = b""
        while len(rest) < 3 and b"\x80" <= file.peek(1)[:1] < b"\xc0":  # type: ignore[attr-defined]
            rest += file.read(1)
        yield block + rest


def _codec_name(encoding: str | None) -> str | None:
    if encoding is None:
        return None
    try:
        "".encode(encoding)
    except LookupError:
        raise InputError(f"the encoding {encoding!r} is unknown") from None
    name = codecs.lookup(encoding).name
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)
