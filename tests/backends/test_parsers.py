"""The svmlight and set parsers, against scikit-learn's and against damage."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file

from gpuoph._backends import cpu, reference
from gpuoph._backends.contract import LINE_PADDING, BadLine

VALUES = st.sampled_from(
    ["1", "0", "-0.0", "0.25", "-3", "+2.", ".5", "1e-5", "0E3", "1e-400", "000.0010", "0." + "0" * 40 + "1"]
)
ENTRIES = st.dictionaries(
    st.integers(0, 2**31 - 2) | st.integers(0, 99), VALUES | st.floats(width=32).map(repr), max_size=8
)


@st.composite
def svmlight_files(draw):
    lines = []
    for entries in draw(st.lists(ENTRIES, min_size=1, max_size=6)):
        fields = [draw(st.sampled_from(["1", "-1", "+1", "0.5", "2e3"])), f"qid:{draw(st.integers(0, 99))}"]
        fields += [f"{id_}:{value}" for id_, value in sorted(entries.items())]
        ending = draw(st.sampled_from(["\n", "\r\n", " \n", " # 9:9\n", "\n\n", "\n# note\n"]))
        lines.append(draw(st.sampled_from([" ", " ", "\t", "  "])).join(fields) + ending)
    return "".join(lines).encode()


@st.composite
def damaged_files(draw):
    sets = st.lists(st.lists(st.integers(0, 2**65).map(str)).map(" ".join)).map(lambda lines: "\n".join(lines).encode())
    data = bytearray(draw(svmlight_files() | sets | st.binary()))
    for _ in range(draw(st.integers(0, 4))):
        place = draw(st.integers(0, len(data)))
        patch = st.sampled_from(
            [b"", b":", b" ", b"\n", b"-", b".", b"e", b",", b"#", b"0", b"9" * 9, b"qid:"]
        ) | st.binary(max_size=2)
        data[place : place + draw(st.integers(0, 3))] = draw(patch)
    return bytes(data) + b"\n"


def parse(backend, data, svmlight=True, base=0, padding=b"7:1 "):
    parsed = backend.parse_lines(np.frombuffer(data + padding * (LINE_PADDING // 4), np.uint8), svmlight, base)
    if parsed is None:
        return None
    rows = [
        parsed.sets.ids[start:end].tolist()
        for start, end in zip(parsed.sets.indptr, parsed.sets.indptr[1:], strict=False)
    ]
    return (rows, list(parsed.labels), parsed.qids.tolist()) if svmlight else rows


@given(svmlight_files())
def test_valid_files_read_as_in_scikit_learn(data):
    X, y, qids = load_svmlight_file(io.BytesIO(data), zero_based=True, query_id=True)
    X.data[np.isnan(X.data)] = 0
    X.eliminate_zeros()
    for rows, labels, our_qids in filter(None, (parse(cpu, data), parse(reference, data))):
        assert (rows, list(map(float, labels)), our_qids) == (X.tolil().rows.tolist(), y.tolist(), qids.tolist())


@pytest.mark.parametrize("digits", range(1, 20))
def test_the_compiled_parser_takes_usual_lines_itself(digits):
    id_ = int("1234567890987654321"[:digits])
    assert parse(cpu, f"-1 {id_}:0.5 {id_}:0.0 {id_}:-1e-3 4:1\n1\n".encode() * 50)[0] == [[id_, id_, 4], []] * 50
    assert parse(cpu, f"{id_} 4\n\n".encode() * 50, svmlight=False) == [[id_, 4], []] * 50


@settings(max_examples=1500)
@given(damaged_files(), st.booleans(), st.integers(0, 1), st.sampled_from([b"7:1 ", b"\0\0\0\0", b"9999"]))
def test_damaged_bytes_are_refused_or_read_as_the_reference_does(data, svmlight, base, padding):
    try:
        expected = parse(reference, data, svmlight, base)
    except BadLine:
        expected = None
    assert parse(cpu, data, svmlight, base, padding) in (None, expected)
