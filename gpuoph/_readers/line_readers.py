"""The formats with a row a line and no columns: svmlight, sets of integers, and plain text."""

import functools
import io
from collections.abc import Iterator

import numpy as np

from gpuoph import _backends
from gpuoph._backends import reference
from gpuoph._backends.contract import LINE_PADDING, NO_QID, BadLine
from gpuoph._base.strings import from_tokens
from gpuoph._batch import Batch
from gpuoph._readers.reading import Job, ready
from gpuoph._readers.text_files import TextReader

_PYTHON_NS_PER_BYTE = 200


class SetsReader(TextReader):
    FORMAT = "sets"
    SPLITS_BETWEEN_LINES = True
    holds = "sets"

    def jobs(self) -> Iterator[Job]:
        return (
            functools.partial(self._parse, offset, block) for offset, block in self.text.padded_blocks(LINE_PADDING)
        )

    def _parse(self, offset: int, block: memoryview) -> Batch:
        arguments = np.frombuffer(block, np.uint8), self.FORMAT == "svmlight", int(self.options.one_based)
        backend = _backends.for_host(self.options.backend, _PYTHON_NS_PER_BYTE * max(len(block), self.source.size))
        try:
            sets, labels, qids = backend.parse_lines(*arguments) or reference.parse_lines(*arguments)
        except BadLine as error:
            line, cause = error.args
            hint = "" if self.options.format else f" (read as {self.FORMAT}; --format overrides that)"
            raise self.text.error(offset, line, cause + hint) from None
        return Batch(sets=sets, labels=labels, qids=qids if qids is not None and (qids != NO_QID).any() else None)

    def pieces(self) -> Iterator[tuple[bool, bytes]]:
        return ((self._is_record(line), line) for _, block in self.text.raw_blocks() for line in io.BytesIO(block))

    def _is_record(self, line: bytes) -> bool:
        return True


class SvmlightReader(SetsReader):
    FORMAT = "svmlight"

    def _is_record(self, line: bytes) -> bool:
        return line.lstrip()[:1] not in (b"", b"#")


class PlainTextReader(TextReader):
    FORMAT = "text"
    SPLITS_BETWEEN_LINES = True
    holds = "texts"

    def jobs(self) -> Iterator[Job]:
        for _, block in self.text.blocks():
            yield ready(Batch(texts=from_tokens(block.replace(b"\r\n", b"\n").removesuffix(b"\n").split(b"\n"))))

    def pieces(self) -> Iterator[tuple[bool, bytes]]:
        return ((True, line) for _, block in self.text.blocks() for line in io.BytesIO(block))
