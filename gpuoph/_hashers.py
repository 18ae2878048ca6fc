"""The hashers: sets in, signatures out."""

import dataclasses
from collections.abc import Iterable, Sized
from typing import Any

from gpuoph import _arguments, _backends, _destination, _plans, _threads
from gpuoph._arrays import Array, HostArray, copy_rows, stack_rows
from gpuoph._convert import as_sets
from gpuoph._scheme import FULL_UNIVERSE, K_PERMUTATION, Scheme
from gpuoph._signatures import Signatures
from gpuoph._text import rule
from gpuoph._text.shingling import shingle_sets
from gpuoph._text.strings import Strings, text_batches


class Hasher:
    """What both hashers share. A hasher is safe to share between threads and to pickle."""

    _stated_universe: int | None = None
    _plan: _plans.Plan

    def __init__(self, scheme: Scheme, backend: str, n_threads: int | None) -> None:
        self._scheme = scheme
        self._backend = _backends.require(backend)
        self._n_threads = _threads.checked(n_threads)

    @property
    def scheme(self) -> Scheme:
        """The scheme of the signatures that `hash` returns."""
        return self._scheme

    @property
    def k(self) -> int:
        return self._scheme.k

    @property
    def seed(self) -> int:
        return self._scheme.seed

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: k={self.k}, seed={self.seed}, backend={self._backend!r}>"

    def hash(self, X: Any, *, out: Any = None) -> Signatures:
        """Hash each row of a sparse matrix, a dense 2-D array, `Sets`, or a list of collections.

        A matrix row is the set of its columns with a non-zero stored value. A collection holds ints, str or bytes.
        Input on a GPU gives signatures on that GPU. With `out`, a contiguous uint32 array of rows x k on the host or
        the GPU, they are written there; after an error its contents are undefined.
        """
        with _threads.Limit(self._n_threads):
            sets = as_sets(X, self._backend)
            if out is not None:
                out = _destination.checked(out, len(sets), self.k)
                if any(_destination.overlaps(out, array) for array in (sets.indptr, sets.ids, sets._weights)):
                    raise ValueError("out shares memory with the input, which would be overwritten as it is read")
            return Signatures._unchecked(self._signer().values(sets, out), self._scheme)

    def hash_text(self, texts: Any, shingle: int = 5, unit: str = "word", *, out: Any = None) -> Signatures:
        """Hash each text's set of shingles: its runs of `shingle` words, or characters with unit="char".

        `texts` is a list of str, or a pandas, Polars or Arrow column. Blank or missing text is an empty row. `out` is
        as for `hash`.
        """
        scheme, signer, batches = self._text_scheme(shingle, unit), self._signer(), text_batches(texts)
        if out is not None:
            out = _destination.checked(out, len(texts) if isinstance(texts, Sized) else None, self.k)

        def hash_batch(batch: Strings) -> Array:
            return signer.values(shingle_sets(batch, *rule.checked(shingle, unit), self._backend))

        with _threads.Limit(self._n_threads):
            blocks = _threads.stream(hash_batch, batches)
            return Signatures._unchecked(stack_rows(blocks, self.k) if out is None else _filled(out, blocks), scheme)

    def _text_scheme(self, shingle: int, unit: str) -> Scheme:
        if self._stated_universe not in (None, FULL_UNIVERSE):
            raise ValueError("shingles are 64-bit ids, so texts need a hasher without n_features or permutation")
        shingle, unit = rule.checked(shingle, unit)
        return dataclasses.replace(self._scheme, shingle=shingle, unit=unit)

    def _signer(self) -> _backends.Signer:
        return _backends.Signer(self._backend, self._plan, self._stated_universe)


def _filled(out: Array, blocks: Iterable[HostArray]) -> Array:
    n_rows = 0
    for block in blocks:
        if n_rows + len(block) > len(out):
            raise ValueError(f"out has {len(out)} rows, but there are more texts")
        copy_rows(block, out[n_rows : n_rows + len(block)])
        n_rows += len(block)
    if n_rows < len(out):
        raise ValueError(f"out has {len(out)} rows, but there are only {n_rows} texts")
    return out


class OnePermutationHasher(Hasher):
    """Permute the ids once, cut the positions into k bins, and keep each bin's smallest.

    Args:
        k: The number of bins.
        seed: Decides the permutation, for good: equal arguments give equal signatures in every release.
        n_features: Permute only this many ids, rounded up to a power of two. By default the universe is 2^32 and
            larger ids are hashed into it.
        permutation: The permutation as an array, with id i at position permutation[i]. With n_permutations = m, an
            array of m rows.
        n_permutations: Use m permutations of k / m bins each, which leaves fewer bins empty.
        bins: "fixed" for equal bins, or "variable" for the paper's bins of random length.
        backend: "auto", "cuda", "cpu" or "numpy". All give the same bits.
        lookup: "array" reads the permutation from an array, "computed" computes it, and "auto" chooses.
        n_threads: CPU threads; every core by default.

    >>> OnePermutationHasher(k=4, permutation=range(16)).hash([[2, 4, 7, 13]]).values.tolist()
    [[2, 0, 4294967295, 1]]
    """

    def __init__(
        self,
        k: int = 256,
        seed: int = 0,
        n_features: int | None = None,
        permutation: Any = None,
        n_permutations: int = 1,
        bins: str = "fixed",
        backend: str = "auto",
        lookup: str = "auto",
        n_threads: int | None = None,
    ) -> None:
        scheme = Scheme(k=k, seed=seed, n_permutations=n_permutations, bins=bins)
        _arguments.choice("lookup", lookup, ("auto", "array", "computed"))
        array = None
        if n_features is not None:
            n_features = _arguments.integer("n_features", n_features, 1)
            if n_features > FULL_UNIVERSE:
                raise ValueError(f"n_features can be at most 2^32, got {n_features}; without it, larger ids are hashed")
            scheme = dataclasses.replace(scheme, universe=1 << (n_features - 1).bit_length())
        if permutation is not None:
            array = _plans.checked_permutations(permutation, scheme.n_permutations)
            if n_features not in (None, array.shape[1]):
                raise ValueError(f"n_features={n_features} contradicts a permutation of length {array.shape[1]}")
            if lookup == "computed":
                raise ValueError("lookup='computed' cannot be used with a permutation given as an array")
            scheme = dataclasses.replace(scheme, universe=array.shape[1], permutation_digest=_plans.digest_of(array))
        if n_features is not None or permutation is not None:
            self._stated_universe = scheme.universe
        super().__init__(scheme, backend, n_threads)
        self._plan = _plans.OnePermutationPlan(scheme, lookup, array)


class KPermutationHasher(Hasher):
    """Classic MinHash, the baseline: the smallest position under each of k permutations, at k times the work."""

    def __init__(self, k: int = 256, seed: int = 0, backend: str = "auto", n_threads: int | None = None) -> None:
        super().__init__(Scheme(kind=K_PERMUTATION, k=k, seed=seed, n_permutations=k), backend, n_threads)
        self._plan = _plans.KPermutationPlan(self._scheme)


def hasher_for(scheme: Scheme, backend: str = "auto") -> Hasher:
    """The hasher that makes more signatures of a stored scheme."""
    if scheme.permutation_digest is not None:
        raise ValueError("these signatures were made with a permutation array, so new rows must be hashed in Python")
    if scheme.kind == K_PERMUTATION:
        return KPermutationHasher(scheme.k, scheme.seed, backend)
    n_features = None if scheme.universe == FULL_UNIVERSE else scheme.universe
    return OnePermutationHasher(scheme.k, scheme.seed, n_features, None, scheme.n_permutations, scheme.bins, backend)
