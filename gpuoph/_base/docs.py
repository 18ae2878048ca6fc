"""Parts of docstrings that several public names share. In a docstring, a line of `$names` stands for those parts."""

import inspect
import re
import textwrap
from typing import Any, TypeVar

Documented = TypeVar("Documented")

_TEXT = """
$data
data : texts, sets, a table or files
    A list or column of str; a sparse or dense matrix, `Sets` or a list of collections; a DataFrame, an Arrow table, a
    Hugging Face Dataset or a list of dicts; or `Files` or a `pathlib.Path`. A str is a text, never a path.
$threshold
threshold : float, default 0.8
    The lowest Jaccard similarity that counts, above 0 and at most 1.
$column
column : str or list of str, optional
    The column to read from a table, or a path such as "messages.content". Several make one text. Guessed by default.
$read_as
read_as : {"items", "vector", "bits", "text"}, optional
    What a row is: the set of its items, the places of its non-zero values, the places of its set bits, or its shingles.
    By default the values decide. It holds for a second data set too, if that can be read in the same way.
$against_column
against_column : str or list of str, optional
    The same for the other data set. By default it is `column` if that data has it, and is guessed otherwise.
$shingle
shingle : int, default 5
    A text is the set of its runs of this many tokens.
unit : {"word", "char", "code", "token"}, default "word"
    What a token is. "code" keeps letter case and symbols. With "token", the rows are sequences of token ids.
$latest_rule
text_rule : {1, 2}, optional
    How texts are normalised. Rule 2, the default, also ignores invisible characters. An index imposes its own.
$stored_rule
text_rule : {1, 2}, default 1
    How texts are normalised. Rule 2 also ignores invisible characters. Signatures match only under one rule.
$within
within : str or list of str, optional
    Compare only rows that have equal values in these columns. Rows that lack a value are compared with each other.
identical : bool, default False
    Match equal values, and not similar texts. A row that lacks a value in a named column matches nothing.
$files
paths : Files, or paths or URLs
    Files, folders or patterns.
output : path or URL
    A file for the kept records. If it is a folder, or a str that ends in a slash, each input gets an output there.
$dropped
dropped : path or URL, optional
    A file or a folder for the dropped records, as `output` is for the kept ones.
compression_level : int, optional
    Higher is smaller and slower. It is 3 for gzip and zstd by default.
$keeping
against : Files, or paths or URLs, optional
    Other data, an index or signatures. Rows that resemble theirs are dropped too.
priority : str, optional
    Which duplicate to keep: "longest", a column's name for its highest value, or "min:" and a name.
mark : bool, default False
    Drop nothing, and add its verdict to every record.
cluster_size : bool, default False
    Add a field to each kept record: 1 and the number of records that were dropped for it.
report, review : path or URL, optional
    A CSV of the dropped rows, and an HTML page that shows them.
$exhaustive
exhaustive : bool, default False
    Miss no pair, by comparing without bands. Otherwise about 1 pair in 2,000 exactly at the threshold is missed.
weighted : bool, default False
    Let values count: the similarity is sum(min) / sum(max) of two rows' weights.
estimate : bool, default False
    Use the estimate `r_mat` in place of the exact similarity. The data may then be `Signatures`.
$components
components : bool, default False
    Keep one row of each chain of similar rows, however unlike its two ends are.
$k
k : int, default 256
    The number of bins in a signature.
seed : int, default 0
    Decides the permutation. Equal arguments give equal signatures in every release.
$backend
backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
    Where the work runs. All give the same result.
$n_threads
n_threads : int, optional
    CPU threads; every core by default.
$out
out : array, optional
    A contiguous uint32 array of rows x k, on the host or the GPU, to write to. An error may leave anything there.
$reading
format : str, optional
    Such as "jsonl", "csv", "parquet", "text", or "document" for one row from each file. Recognised by default.
id_column, label_column : str, optional
    The columns of the records' names and of numeric labels.
encoding, delimiter : str, optional
    Recognised by default.
header, quotes : bool, default True
    Whether a CSV file has a header, and whether quotes in it enclose cells.
one_based : bool, default False
    Subtract 1 from the ids in svmlight files and files of sets.
on_error : {"stop", "keep", "drop"}, default "stop"
    What to do at a record that cannot be read. "keep" takes it for an empty row.
$client
client : distributed.Client, optional
    Dask's current scheduler by default.
$partition_bytes
partition_bytes : int, default 64 MiB
    About how much of the input one task reads.
$parts
output : path or URL
    The folder of parts, which `gpuoph.load` opens. A rerun skips the parts that are finished and still right.
hasher : a hasher, optional
    `OnePermutationHasher()` by default.
$pair
a, b : Signatures
    Row i of `a` is compared with row i of `b`. A single row is compared with every row of the other.
$queries
signatures : Signatures
    The queries, in the index's scheme.
$bits
b : int
    The bits to keep of each bin, from 1 to 16.
$empty
empty : {"zero", "random"}, default "zero"
    Whether an empty bin sets none of its columns, or a pseudo-random one.
$a
a : int
    The size of the intersection of the two sets.
$f
f : int
    The size of the union of the two sets.
k : int
    The number of bins.
$D
D : int, optional
    The number of columns. None stands for bins of variable length, which is also the limit for sparse data.
$bad_arguments
Raises
------
ValueError, TypeError
    If an argument cannot be used. The message names it.
$bad_data
Raises
------
ValueError, TypeError
    If an argument or a row cannot be used. The message names it.
FormatError
    If a file cannot be read.
BackendError
    If the back end that was asked for cannot run.
$other_scheme
Raises
------
ValueError
    If the signatures differ in their scheme, or are of a kind that this does not apply to.
$sig
>>> import gpuoph
>>> sig = gpuoph.OnePermutationHasher(k=128).hash([range(0, 900), range(100, 1000)])
$index
>>> import gpuoph
>>> sig = gpuoph.OnePermutationHasher().hash_text(["to be or not to be", "that is the question"])
>>> index = gpuoph.LSHIndex(threshold=0.8)
>>> index.add(sig, keys=["first", "second"])
$a_file
>>> import gpuoph, pathlib
>>> _ = pathlib.Path("a.jsonl").write_text('{"text": "a cat"}\\n{"text": "A cat!"}\\n')
"""
_PARTS = {name: text.rstrip("\n") for name, text in re.findall(r"^\$(\w+)\n([^$]*)", _TEXT, re.MULTILINE)}
_LINE_OF_NAMES = re.compile(r"^( *)((?:\$\w+ ?)+)$", re.MULTILINE)


def _expanded(line: re.Match[str]) -> str:
    return textwrap.indent("\n".join(_PARTS[name[1:]] for name in line[2].split()), line[1])


def documented(value: Documented) -> Documented:
    """Fill in the docstring of a function, or those of a class and its methods."""
    members = [getattr(member, "__func__", member) for member in vars(value).values()] if inspect.isclass(value) else []
    owner: Any
    for owner in (value, *filter(inspect.isfunction, members)):
        if owner.__doc__ and "$" in owner.__doc__:
            owner.__doc__ = _LINE_OF_NAMES.sub(_expanded, owner.__doc__)
    return value
