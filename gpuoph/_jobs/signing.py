"""The step that gives a batch its signatures and band keys, on the GPU or on the host."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from gpuoph import _backends, _shingling
from gpuoph._backends.contract import GpuBackend, Sequences
from gpuoph._base.arrays import Array, on_device, to_host
from gpuoph._batch import Batch
from gpuoph._hashers import Hashing
from gpuoph._plans import WeightedPlan
from gpuoph._scheme import Scheme
from gpuoph._search.banding import Banding
from gpuoph._seeding import donors
from gpuoph._sets import BadId, DeviceSets, SetBatch
from gpuoph._signatures import Signatures

_NS_PER_BYTE = 3  # of shingling on a CPU
_ROOM_TO_SPARE = 16  # times a batch's signatures: with less free on the device, results move to the host


class Wants(NamedTuple):
    """What a job needs of each batch."""

    signatures: bool = True
    banding: Banding | None = None
    sets: bool = False  # on the host, and shingled
    takes_device_arrays: bool = False  # for rows that were on the device


class _Signed(NamedTuple):
    values: Array
    keys: Array

    def to_host(self) -> "_Signed":
        return _Signed(*(None if array is None else to_host(array) for array in self))


class Signing:
    def __init__(self, hashing: Hashing, scheme: Scheme, wants: Wants, gpu: _backends.Gpu) -> None:
        self._hashing, self._scheme, self._wants, self._gpu = hashing, scheme, wants, gpu
        self._signer, self._signs = hashing.signer(gpu), wants.signatures or wants.banding is not None

    def _rows_of(self, batch: Batch) -> SetBatch | None:
        shingling, sets = self._hashing.shingling, batch.sets
        if batch.texts is not None:
            return _shingling.of_texts(batch.texts, shingling)
        if sets is not None and shingling.unit == "token":
            return _shingling.of_tokens(sets.to_host(), shingling)
        stays = self._signs and not self._wants.sets and self._gpu.backend in ("auto", "cuda")
        return sets if sets is None or stays else sets.to_host()

    def _in_one_go(self, rows: SetBatch, cuda: GpuBackend) -> _Signed:
        scheme, wants = self._scheme, self._wants
        if isinstance(rows, Sequences):
            assert not isinstance(self._hashing.plan, WeightedPlan)
            values = cuda.hash_sequences(rows, self._hashing.plan, _shingling.normaliser([rows]))
        else:
            values = self._signer.values(rows, cuda.new_signatures(len(rows), scheme.k))
        keys = wants.banding and cuda.band_keys(values, donors(scheme.seed, scheme.k), *wants.banding)
        signed = _Signed(values if wants.signatures else None, keys)
        stays = wants.takes_device_arrays and on_device(rows.ids) and cuda.free_bytes() > _ROOM_TO_SPARE * values.nbytes
        return signed if stays else signed.to_host()

    def _on_gpu(self, rows: SetBatch, cuda: GpuBackend, first_row: int = 0) -> _Signed:
        """In halves, if the device is short of room."""
        try:
            return self._in_one_go(rows, cuda)
        except BadId as error:
            raise error.after(first_row) from None
        except MemoryError:
            if len(rows) < 2:
                raise
        edges = (0, len(rows) // 2), (len(rows) // 2, len(rows))
        values, keys = zip(
            *(self._on_gpu(rows.rows(*edge), cuda, first_row + edge[0]).to_host() for edge in edges), strict=True
        )
        return _Signed(
            np.concatenate(values) if self._wants.signatures else None,
            self._wants.banding and np.concatenate(keys, axis=1),
        )

    def _offloaded(self, rows: SetBatch) -> _Signed | None:
        step, plan = functools.partial(self._on_gpu, rows), self._hashing.plan
        if not self._signs:
            return None
        if not isinstance(rows, Sequences):  # under "auto", the signer shares sets from the host out by itself
            return self._gpu.attempt("sets", 0, step, must=isinstance(rows, DeviceSets))
        if self._scheme.permutation_digest or self._wants.sets or self._hashing.is_weighted:
            return None
        return self._gpu.attempt("texts", _NS_PER_BYTE * len(rows.ids) + plan.work(len(rows), len(rows.ids) // 6), step)

    def signed(self, batch: Batch) -> Batch:
        rows, backend, banding = self._rows_of(batch), self._hashing.backend, self._wants.banding
        batch = dataclasses.replace(batch, texts=None, sets=rows)
        if rows is not None and (signed := self._offloaded(rows)):
            batch.signatures = None if signed.values is None else Signatures(signed.values, self._scheme)
            batch.keys = signed.keys
            return batch
        if isinstance(rows, Sequences):
            batch.sets = _shingling.shingled(rows, backend)
        if batch.sets is not None and self._signs:
            batch.signatures = Signatures(self._signer.values(batch.sets, may_share=batch.sets is rows), self._scheme)
        elif batch.sets is not None and batch.sets.unsigned_ids.max(initial=0) > batch.sets.largest_allowed(None):
            batch.sets.check_ids(None)
        if banding and isinstance(batch.signatures, Signatures):
            batch.keys = banding.keys(batch.signatures, backend)
        return batch
