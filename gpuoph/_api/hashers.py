"""The hashers: sets in, signatures out."""

import dataclasses
from collections.abc import Iterator, Sized
from typing import Any

from gpuoph import _backends, _plans
from gpuoph._base import arguments, destination, old_pickles, pickling, threads
from gpuoph._base.errors import InputError, InputTypeError
from gpuoph._hashers import Hashing, plan_for
from gpuoph._jobs.signatures import signatures_of
from gpuoph._readers import opening
from gpuoph._readers.conversion import as_sets
from gpuoph._readers.files import as_files
from gpuoph._readers.reading import ReadOptions, held_by
from gpuoph._scheme import K_PERMUTATION, WEIGHTED, Scheme, rounded_universe
from gpuoph._signatures import Signatures
from gpuoph._text_rule import Shingling


class Hasher:
    """What the hashers share. A hasher is safe to share between threads and to pickle."""

    def __init__(self, hashing: Hashing, n_threads: int | None) -> None:
        _backends.require(hashing.backend)
        self._hashing, self._n_threads = hashing, threads.checked(n_threads)

    def __getstate__(self) -> dict[str, Any]:
        hashing = self._hashing
        return pickling.state_of(
            self,
            ("_hashing", "_n_threads"),
            scheme=hashing.scheme,
            backend=hashing.backend,
            n_threads=self._n_threads,
            stated_universe=hashing.stated_universe,
            lookup=getattr(hashing.plan, "lookup", "auto"),
            permutation=getattr(hashing.plan, "array", None),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = pickling.fields_of(self, old_pickles.hasher(state))
        plan = plan_for(fields["scheme"], fields["lookup"], fields["permutation"])
        self._hashing = Hashing(fields["scheme"], plan, fields["backend"], fields["stated_universe"])
        self._n_threads = fields["n_threads"]

    @property
    def scheme(self) -> Scheme:
        """The scheme of the signatures that `hash` returns."""
        return self._hashing.scheme

    @property
    def k(self) -> int:
        return self.scheme.k

    @property
    def seed(self) -> int:
        return self.scheme.seed

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: k={self.k}, seed={self.seed}, backend={self._hashing.backend!r}>"

    def hash(self, X: Any, *, column: Any = None, out: Any = None) -> Signatures:
        """Hash each row of a sparse matrix, a dense 2-D array, `Sets`, a list of collections, or a table of them.

        A matrix row is the set of its columns with a non-zero stored value. A collection holds ints, str or bytes.
        `column` names a table's column of lists, unless there is an obvious one.
        Input on a GPU gives signatures on that GPU. With `out`, a contiguous uint32 array of rows x k on the host or
        the GPU, they are written there; after an error its contents are undefined.
        """
        if column is not None or opening.needs_a_reader(X):
            return self._read(X, ReadOptions(wants="sets").with_columns(column), self._hashing, out)
        with threads.Limit(self._n_threads):
            X = list(X) if isinstance(X, Iterator) else X
            if not self._hashing.is_weighted:
                opening.warn_of_records(X)
            sets = as_sets(X, self._hashing.backend, self._hashing.is_weighted)
            if out is not None:
                out = destination.checked(out, len(sets), self.k)
                if any(destination.overlaps(out, array) for array in (sets.indptr, sets.ids, sets.values)):
                    raise InputError("out shares memory with the input, which would be overwritten as it is read")
            return Signatures(self._hashing.signer().values(sets, out), self.scheme)

    def hash_text(
        self,
        texts: Any,
        shingle: int = 5,
        unit: str = "word",
        *,
        column: Any = None,
        text_rule: int = 1,
        out: Any = None,
    ) -> Signatures:
        """Hash each text's set of shingles: its runs of `shingle` tokens. Blank or missing text is an empty row.

        Args:
            texts: A list or a column of str; or a DataFrame, an Arrow table or stream, a Hugging Face Dataset or a
                list of dicts.
            unit: A token is a "word", a "char", or for "code" a word in its own letter case or a symbol. With "token"
                the rows are sequences of token ids.
            column: A name, a path such as "messages.content", or a list of them, which make one text. Guessed by
                default.
            text_rule: 2 also ignores invisible characters and a few variant letters. Signatures match only under one
                rule.
            out: As for `hash`.
        """
        hashing = self._hashing.for_texts(Shingling(shingle, unit, text_rule))
        return self._read(texts, ReadOptions(wants="texts").for_unit(unit).with_columns(column), hashing, out)

    def _read(self, data: Any, options: ReadOptions, hashing: Hashing, out: Any) -> Signatures:
        if out is not None:
            out = destination.checked(
                out, len(data) if isinstance(data, Sized) and not as_files(data) else None, self.k
            )
        with threads.Limit(self._n_threads):
            readers = opening.open_data(
                data,
                dataclasses.replace(
                    options, backend=hashing.backend, keeps_signatures=True, weighted=hashing.is_weighted
                ),
            )
            holds = held_by(readers) if any(reader.holds for reader in readers) else options.wants
            if holds != options.wants and not options.in_order:
                method = "hash_text" if holds == "texts" else "hash" if holds == "sets" else "gpuoph.load"
                raise InputTypeError(f"the data holds {holds}, not {options.wants}: call {method}")
            return signatures_of(readers, hashing, out, empty_as=str(options.wants))


def hashing_of(hasher: Hasher) -> Hashing:
    return hasher._hashing  # noqa: SLF001 - the one way in, which a public attribute would export for good


@pickling.public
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
        arguments.choice("lookup", lookup, ("auto", "array", "computed"))
        array = None
        if n_features is not None:
            scheme = dataclasses.replace(scheme, universe=rounded_universe(n_features))
        if permutation is not None:
            array = _plans.checked_permutations(permutation, scheme.n_permutations)
            if n_features not in (None, array.shape[1]):
                raise InputError(f"n_features={n_features} contradicts a permutation of length {array.shape[1]}")
            if lookup == "computed":
                raise InputError("lookup='computed' cannot be used with a permutation given as an array")
            scheme = dataclasses.replace(scheme, universe=array.shape[1], permutation_digest=_plans.digest_of(array))
        stated_universe = None if n_features is None and permutation is None else scheme.universe
        super().__init__(Hashing(scheme, plan_for(scheme, lookup, array), backend, stated_universe), n_threads)


@pickling.public
class KPermutationHasher(Hasher):
    """Classic MinHash, the baseline: the smallest position under each of k permutations, at k times the work."""

    def __init__(self, k: int = 256, seed: int = 0, backend: str = "auto", n_threads: int | None = None) -> None:
        scheme = Scheme(kind=K_PERMUTATION, k=k, seed=seed, n_permutations=k)
        super().__init__(Hashing(scheme, plan_for(scheme), backend), n_threads)


@pickling.public
class WeightedHasher(Hasher):
    """Signatures that agree in a bin with probability sum(min) / sum(max) of two rows' weights, as `r_mat` estimates.

    The weights are a matrix's values or a dict's. An item of a list, or a shingle of a text, weighs as many as the
    times that it occurs. A row costs about k log k steps and a few for each entry, whatever its scale.

    >>> from gpuoph.estimators import r_mat
    >>> sig = WeightedHasher(k=4096).hash([{"a": 1, "b": 2.5}, {"a": 1, "b": 0.75}])
    >>> r_mat(sig[0], sig[1]).round(1).tolist()
    [0.5]
    """

    def __init__(self, k: int = 256, seed: int = 0, backend: str = "auto", n_threads: int | None = None) -> None:
        scheme = Scheme(kind=WEIGHTED, k=k, seed=seed)
        super().__init__(Hashing(scheme, plan_for(scheme), backend), n_threads)
