"""The job that turns rows into the codes that a linear model reads, keeping only those and the labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuoph._base import strings
from gpuoph._base.arrays import HostArray
from gpuoph._base.errors import InputError
from gpuoph._core.codes import Codes
from gpuoph._hashing.batch import Batch
from gpuoph._hashing.scheme import Layout, Scheme, require_same
from gpuoph._hashing.settings import Hashing
from gpuoph._hashing.signatures import AnySignatures, PackedSignatures, Signatures, no_rows
from gpuoph._jobs.stages.read import Batches, template_of
from gpuoph._jobs.stages.sign import Needs, sign
from gpuoph._learning.features import codes_of
from gpuoph._readers.formats.svmlight import SvmlightReader
from gpuoph._readers.reader import Reader
from gpuoph._readers.records import NUMBER


class CodedRows(NamedTuple):
    codes: Codes
    scheme: Scheme
    labels: strings.Strings = strings.blank(0)  # as they were written, if they were asked for
    # 1 for an svmlight file that was read as written and has no id 0, and 0 for one that was shifted, or a matrix.
    first_column: int | None = None
    content: dict[str, Any] | None = None  # which of a table's columns were read, and how


def bits_for(signatures: AnySignatures, b: int, fitted: Scheme | None) -> int:
    """Return the bits of a bin to use. Signatures for a fitted model must have its scheme and all of its bits."""
    kept = signatures.b if isinstance(signatures, PackedSignatures) else b
    if fitted is None:
        return min(b, kept)
    require_same(fitted, signatures.scheme)
    if kept < b:
        raise InputError(f"these signatures were cut to {kept} bits, but the model has {b}")
    return b


def content_of(readers: Sequence[Reader]) -> dict[str, Any] | None:
    """Return which of a table's columns are read, and how, for a model to read later tables alike."""
    content = next((reader.content_to_remember() for reader in readers if reader.holds == "sets"), None)
    return content.as_stored() if content and any(content.paths) else None


def read_codes(readers: Sequence[Reader], hashing: Hashing, b: int, fitted: Scheme | None) -> CodedRows:
    """Hash the readers' rows batch by batch, for a model that is yet to be fitted or has the scheme `fitted`."""
    backend, is_known = hashing.backend, any(reader.holds for reader in readers)
    holds_signatures = any(reader.holds == "signatures" for reader in readers)
    densifies = fitted is not None and fitted.densified and not holds_signatures

    def as_fitted(signatures: AnySignatures) -> AnySignatures:
        return signatures.densify(backend=backend) if densifies and isinstance(signatures, Signatures) else signatures

    template = as_fitted(template_of(readers, hashing)) if is_known else no_rows(Layout(fitted or hashing.scheme))
    b, needs_labels = bits_for(template, b, fitted), readers[0].options.policy.needs_labels
    are_shifted = {reader.options.input.one_based for reader in readers if isinstance(reader, SvmlightReader)}
    first_column = None
    if are_shifted:
        first_column = 0 if any(are_shifted) else 1

    def inspect(batch: Batch) -> None:
        nonlocal first_column
        if first_column == 1 and batch.sets is not None and not batch.sets.ids.all():
            first_column = None

    def finish(batch: Batch) -> tuple[Codes, strings.Strings]:
        assert batch.signatures is not None
        codes = codes_of(as_fitted(batch.signatures), b, backend)
        if not needs_labels:
            return codes, strings.blank(0)
        return codes, strings.blank(len(batch)) if batch.labels is None else batch.labels

    blocks, labels = [], [strings.blank(0)]
    for _, (codes, own) in sign(Batches(readers), hashing, finish, Needs(takes_device_arrays=True), inspect):
        blocks.append(codes)
        labels.append(own)
    codes = Codes.joined(blocks) if blocks else codes_of(template, b, backend)
    return CodedRows(codes, template.scheme, strings.joined(labels), first_column, content_of(readers))


def as_classes(labels: strings.Strings) -> HostArray:
    """Return a file's labels as integers, as other numbers, or else as text."""
    numbers: dict[bytes, int] = {}
    positions = np.fromiter((numbers.setdefault(label, len(numbers)) for label in labels), np.int32, len(labels))
    names = [label.decode() for label in numbers]
    for number, name in enumerate(names):
        is_several = "," in name and all(NUMBER.fullmatch(part) for part in name.split(","))
        if not name or is_several:
            row = int(np.argmax(positions == number))
            fault = f"has the labels {name}, but a row can have only one" if name else "has no label"
            raise InputError(f"row {row} {fault}; pass y, or name a table's labels with label_column=")
    has_leading_zeros = any(name[0] == "0" and name.isdigit() and len(name) > 1 for name in names)  # as in "007"
    if has_leading_zeros or not all(map(NUMBER.fullmatch, names)):
        return np.asarray(np.array(names)[positions])
    if all(name.lstrip("+-").isdigit() and len(name) < 19 for name in names):
        return np.asarray(np.array(list(map(int, names)), np.int64)[positions])
    return np.asarray(np.array(list(map(float, names)))[positions])
