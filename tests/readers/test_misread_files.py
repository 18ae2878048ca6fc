"""Files that release 1.3 misread in silence, or could not read."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from sklearn.datasets import load_svmlight_file

import gpuoph
from tests.helpers import sentence

pytestmark = pytest.mark.usefixtures("cli")


def assert_read_as(cli, sets, *arguments):
    """Check a file's signatures against those of the sets, and return what the command said."""
    said = cli("hash", *arguments, "-o", "signatures.parquet", "-k", 64).err
    expected = gpuoph.OnePermutationHasher(k=64).hash(sets)
    assert np.array_equal(gpuoph.load("signatures.parquet").values, expected.values)
    return said


@pytest.mark.parametrize("style", [{}, {"delimiter": ","}, {"fmt": "%.1f", "header": "a b"}, {"delimiter": "\t"}])
@pytest.mark.parametrize("scale", [1, 7, 0.5])
def test_a_saved_matrix_is_vectors(cli, style, scale):
    np.savetxt("m.txt", scale * np.eye(12), **style)
    assert_read_as(cli, [{row} for row in range(12)], "m.txt")
    cli("dedup", "m.txt", "-o", "kept.txt")
    assert Path("kept.txt").read_text() == Path("m.txt").read_text()


def test_a_wide_matrix_is_vectors(cli):
    np.savetxt("m.txt", np.eye(4, 11_000))
    assert_read_as(cli, [{0}, {1}, {2}, {3}], "m.txt")


@pytest.mark.parametrize("line", ["1 |f 3:1 {}:2 9:1", "1 |words a:1 b{}:2 c:1", "1:2,5,{}:3\tname", "0.5 {}.25 x"])
def test_lines_of_numbers_are_text_only_if_asked(cli, line):
    Path("a.txt").write_text("".join(line.format(10 + row) + "\n" for row in range(6)))
    cli("pairs", "a.txt", fails="--format text")
    cli("pairs", "a.txt", "--format", "text")


def test_a_bag_of_words_gets_a_note_whose_advice_works(cli):
    Path("docword.txt").write_text("2\n9\n6\n1 1 2\n1 4 1\n1 5 1\n2 2 1\n2 7 3\n2 9 1\n")
    assert "--group-by 1" in cli("pairs", "docword.txt").err
    assert_read_as(cli, [{1, 4, 5}, {2, 7, 9}], "docword.txt", "--group-by", 1)


def matrix_market(field, *entries):
    Path("a.mtx").write_text(f"%%MatrixMarket matrix coordinate {field} general\n% e.\n2 2 2\n" + "\n".join(entries))


@pytest.mark.parametrize("field", ["integer", "float", "pattern", "Real"])
def test_a_header_changes_no_value(cli, field):
    matrix_market(field, "1 1 0.5", "2 2 1e+05")
    cli("dedup", "a.mtx", "-o", "kept.mtx")
    assert scipy.io.mmread("kept.mtx", spmatrix=False).toarray().tolist() == [[0.5, 0], [0, 1e5]]


@pytest.mark.parametrize("value", ["0,5", "1D+05", "1 2"])
def test_a_value_that_would_be_cut_short_is_refused(cli, value):
    matrix_market("real", f"1 1 {value}", "2 2 1")
    cli("pairs", "a.mtx", fails="an entry")


@pytest.mark.parametrize(("field", "value"), [("pattern", ""), ("integer", " 3")])
def test_matrix_market_keeps_its_field(cli, field, value):
    matrix_market(field, f"1 1{value}", f"2 2{value}")
    cli("dedup", "a.mtx", "-o", "kept.mtx")
    assert scipy.io.mminfo("kept.mtx")[4] == field


@pytest.mark.parametrize("kind", ["csr_array", "csr_matrix", "csc_array", "coo_matrix"])
@pytest.mark.parametrize("dtype", [np.float16, np.int8])
def test_an_npz_keeps_its_kind(cli, kind, dtype):
    matrix = getattr(scipy.sparse, kind)(np.array([[2.0, 0, 1], [2, 0, 1], [0, 3, 0]]))
    matrix.data = matrix.data.astype(dtype)
    scipy.sparse.save_npz("a.npz", matrix)
    assert_read_as(cli, [{0, 2}, {0, 2}, {1}], "a.npz")
    cli("dedup", "a.npz", "-o", "kept.npz", "--weighted")
    with np.load("a.npz") as given, np.load("kept.npz") as kept:
        assert (set(kept), kept["format"], kept["data"].dtype) == (set(given), given["format"], dtype)
        assert sorted(kept["data"]) == [1, 2, 3]


@pytest.mark.parametrize("suffix", ["jsonl", "parquet"])
@pytest.mark.parametrize("n_sketches", [1, 3])
def test_pooled_lists_get_a_note(cli, suffix, n_sketches):
    rows = [{"signatures": [{"ksize": k, "mins": [k + 5, 90 + row]} for k in range(n_sketches)]} for row in range(3)]
    Path("a.jsonl").write_text("\n".join(map(json.dumps, rows)))
    pq.write_table(pa.Table.from_pylist(rows), "a.parquet")
    assert ("pooled" in cli("pairs", f"a.{suffix}", "--column", "signatures.mins").err) == (n_sketches > 1)


def test_bits_that_are_numbered_otherwise_get_a_warning(cli):
    for name, kind in {"a": "Morgan/1", "b": "Morgan/1", "c": "MACCS/2"}.items():
        Path(f"{name}.fps").write_text(f"#FPS1\n#num_bits=16\n#type={kind}\n0103\tx\n0e10\ty\n")
    assert "type" not in cli("pairs", "a.fps", "b.fps").err
    assert "'MACCS/2'" in cli("pairs", "a.fps", "c.fps").err
    with pytest.warns(UserWarning, match="from the lowest"):
        gpuoph.nearest_neighbors(Path("a.fps"), queries=["0103"], n=1, read_as="bits")


def test_a_gene_called_nan_is_a_member_but_padding_is_not(cli):
    Path("a.gmt").write_text("one\tna\tnan\tiav\tNA\tNA\ntwo\tna\tw\tnull\tv\tNA\n")
    assert_read_as(cli, [{"nan", "iav"}, {"w", "null", "v"}], "a.gmt")


@pytest.mark.parametrize("flags", [(), ("--read-as", "vector"), ("--read-as", "items")])
def test_a_printed_spark_vector_is_that_vector(cli, flags):
    cells = "[0.0,2.0,1.0,1.0,1.0]", "(5,[1,3],[1.0,1.0])", "(5,[],[])", "(5,[0,4],[1.0E-4,0.0])"
    Path("a.csv").write_text("id,features\n" + "".join(f'{row},"{cell}"\n' for row, cell in enumerate(cells)))
    assert_read_as(cli, [{1, 2, 3, 4}, {1, 3}, set(), {0}], "a.csv", *flags)


TABLE, SETS = "1,0,0\n0,2,0\n0,0,3\n0,4,5\n", [{0}, {1}, {2}, {1, 2}]


@pytest.mark.parametrize(
    ("text", "note"),
    [(f"kg,m,s\n{TABLE}", "units"), (f"{TABLE}Total\n", "total"), (f"{TABLE}TOTAL,6,8\r\n\r\n", "total")],
)
def test_a_line_that_is_no_row_is_noted_and_copied(cli, text, note):
    Path("a.csv").write_bytes(f"a,b,c\n{text}".encode())
    assert note in assert_read_as(cli, SETS, "a.csv")
    cli("dedup", "a.csv", "-o", "kept.csv")
    assert Path("kept.csv").read_bytes() == Path("a.csv").read_bytes()


def test_a_named_row_of_words_is_no_line_of_units(cli):
    Path("a.csv").write_text("person,age\nAda,unknown\nAda,31\nBo,40\n")
    assert cli("pairs", "a.csv", "--column", "person").out.splitlines()[1:] == ["0,1,1.0"]


def test_a_total_that_could_be_a_row_stays_one(cli):
    Path("a.csv").write_text("id,a,b\nBP,1,0\nEni,0,1\nTotal,1,0\n")
    assert "looks like a total" in assert_read_as(cli, [{0}, {1}, {0}], "a.csv")


@pytest.mark.parametrize("gap", ["n/a", "N/A", "Null"])
def test_a_gap_among_numbers(cli, gap):
    Path("a.csv").write_text(f"a,b,c\n{TABLE}{gap},1,{gap}\n")
    assert_read_as(cli, [*SETS, {1}], "a.csv")


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_a_negative_qid_is_kept(cli, backend):
    Path("a.svm").write_text("1 qid:-1 1:1\n0 qid:-70 2:1\n0 qid:3 2:1\n")
    cli("hash", "a.svm", "-o", "a.parquet", "--backend", backend)
    cli("features", "a.parquet", "-o", "features.svm")
    assert load_svmlight_file("features.svm", query_id=True)[2].tolist() == [-1, -70, 3]


def test_a_dictionary_of_lists_of_strings():
    baskets = pa.DictionaryArray.from_arrays([0, 1, 0], pa.array([["tea", "rye"], ["oats"]]))
    assert gpuoph.deduplicate(baskets).duplicate_of.tolist() == [-1, -1, 0]


@pytest.mark.parametrize("values", [[sentence(0), sentence(1)], [[3, 9], [4, 8, 7]]])
def test_run_end_encoded_columns(cli, values):
    runs = [pa.RunEndEncodedArray.from_arrays([2, 3], pa.array(own)) for own in (values, ["x", "y"])]
    try:
        pc.run_end_decode(runs[0])
    except pa.ArrowNotImplementedError:
        pytest.skip("this PyArrow decodes no runs of lists")
    table = pa.table(runs, ["text" if isinstance(values[0], str) else "items", "id"])
    with pa.ipc.new_file("a.arrow", table.schema) as writer:
        writer.write_table(table)
    assert cli("pairs", "a.arrow").out.splitlines()[1:] == ["0,1,1.0,x,x"]
    cli("dedup", "a.arrow", "-o", "kept.arrow")
    kept = pa.ipc.open_file("kept.arrow").read_all()
    assert (kept.schema, kept.column(0).to_pylist()) == (table.schema, values)


@pytest.mark.parametrize("header", ["user,movie,rating,timestamp\n", ""])
@pytest.mark.parametrize("n_rows", [2, 30])
def test_ratings_name_group_by(cli, header, n_rows):
    lines = "".join(f"{1 + row // 9},{row + 7},4,9649812{row:02}\n" for row in range(n_rows))
    Path("a.csv").write_text(header + lines)
    cli("pairs", "a.csv", fails="--group-by")
    Path("ratings.dat").write_text(lines.replace(",", "::"))
    cli("pairs", "ratings.dat", fails="--group-by 1")
    Path("u.data").write_text(lines.replace(",", "\t"))
    assert "--group-by 1" in cli("pairs", "u.data").err


def test_refusals_name_the_way_out(cli):
    Path("cells.h5ad").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(100))
    cli("pairs", "cells.h5ad", fails="anndata.read_h5ad(path).X")
    Path("10x").mkdir()
    for name in ("matrix.mtx.gz", "barcodes.tsv.gz", "features.tsv.gz"):
        Path("10x", name).touch()
    cli("pairs", "10x", fails="cells are the columns")
    for header in ("id,text", "text"):
        Path("a.csv").write_text(f"```csv\n{header}\n1,{sentence(0)}\n2,{sentence(1)}\n```\n")
        cli("pairs", "a.csv", fails="Markdown fence")
