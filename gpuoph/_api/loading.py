"""Opening saved signatures."""

import os
from typing import Any

from gpuoph._base import pickling
from gpuoph._base.arrays import stack_rows
from gpuoph._readers import finding
from gpuoph._signatures import from_layout, no_rows, require_comparable
from gpuoph._store import signature_file


@pickling.public
def load(path: str | os.PathLike[str]) -> Any:
    """Open what `save`, `gpuoph hash` or `gpuoph.dask` wrote: a file, or a folder of parts.

    Returns Signatures, or PackedSignatures if those were saved. A damaged or altered file raises FormatError.
    """
    files = [source.seekable() for source in finding.find([os.path.join(".", path) if path == "-" else path])]
    layout, *others = (signature_file.read_layout(source) for source in files)
    for other in others:
        require_comparable(no_rows(layout), no_rows(other), type(no_rows(layout)))
    blocks = (block.array for source in files for block in signature_file.read_blocks(source, with_fields=False))
    array = stack_rows(blocks, layout.width)
    return from_layout(layout, array if array.flags.writeable else array.copy())
