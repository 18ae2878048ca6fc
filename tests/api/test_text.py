import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuoph import EMPTY, OnePermutationHasher, estimators
from gpuoph._base import strings
from gpuoph._readers import memory
from gpuoph._shingling import shingle_sets
from gpuoph._text_rule import Shingling
from tests import oracle

TEXTS = [
    "",
    " \t\n\u3000",
    "cat",
    " :) ",
    "The QUICK brown_fox, it's 42: jumps over the lazy dog; " * 9 + "x" * 200,
    "Straße STRASSE ﬁn Ｆｕｌｌ ① İstanbul ΟΔΟΣ e\u0301 é q\u0323\u0307 q\u0307\u0323",
    "今天天气很好，我们去公园 walk 散步。カタカナとひらがな ｶﾞ",
    "สวัสดีครับ नमस्ते दुनिया مرحبا بالعالم 안녕 하세요 \u1112\u1161\u11ab Привет",
    "😀😀 ❤\ufe0f",
    "a\0b \ud800 \ufdfa",
]
ALPHABET = sorted(set("".join(TEXTS)))


def ids_of(texts, size, unit, backend):
    sets = shingle_sets(strings.from_tokens(texts), Shingling(size, unit), backend)
    return [row.tolist() for row in np.split(sets.ids, sets.indptr[1:-1])]


@pytest.mark.parametrize(("size", "unit"), [(5, "word"), (1, "word"), (5, "char"), (256, "char")])
def test_hash_text_follows_the_stated_rule(backend, size, unit):
    expected = [oracle.one_permutation(oracle.shingle_ids(text, size, unit), 32) for text in TEXTS]
    assert OnePermutationHasher(32, backend=backend).hash_text(TEXTS, size, unit).values.tolist() == expected


@given(
    st.lists(st.text(ALPHABET) | st.text("ab _.Z9", max_size=300), min_size=1),
    st.integers(1, 6),
    st.sampled_from(["word", "char"]),
)
def test_any_mix_of_scripts(texts, size, unit):
    expected = [oracle.shingle_ids(text, size, unit) for text in texts]
    assert ids_of(texts, size, unit, "cpu") == ids_of(texts, size, unit, "numpy") == expected


def test_every_character_is_normalised_as_python_does():
    characters = [chr(code) for code in range(0x110000) if unicodedata.category(chr(code)) not in ("Cn", "Co")]
    np.random.default_rng(0).shuffle(characters)
    marks = [character for character in characters if unicodedata.combining(character)]
    texts = ["".join(characters[start : start + 500]) for start in range(0, len(characters), 500)]
    texts += [
        "".join(unicodedata.normalize("NFD", one) + marks[ord(one) % len(marks)] for one in text) for text in texts
    ]
    for unit in ("word", "char"):
        assert ids_of(texts, 1, unit, "cpu") == ids_of(texts, 1, unit, "numpy")


def test_the_ascii_path_equals_the_general_one():
    text = "".join(map(chr, np.random.default_rng(0).integers(128, size=20_000)))
    assert ids_of([text], 3, "word", "cpu") == ids_of([text + "¿"], 3, "word", "cpu")


COLUMN = ["the cat sat", None, "", "naïve café, again and again and again and again", "the cat sat"]


@pytest.mark.parametrize(
    "column",
    [
        pa.array(COLUMN),
        pa.array(COLUMN, pa.large_string()),
        pa.array(COLUMN, pa.string_view()),
        pa.array(COLUMN).dictionary_encode(),
        pa.array(["before", *COLUMN, "after"])[1:-1],
        pa.array(["before", *COLUMN], pa.large_string())[1:],
        pa.chunked_array([COLUMN[:2], [], COLUMN[2:]], pa.string()),
        pd.Series(COLUMN, index=[9, 8, 7, 6, 5]),
        pd.Series(COLUMN, dtype=object),
        pd.Series(COLUMN, dtype="string[python]"),
        pd.Series(COLUMN, dtype="category"),
        pl.Series(COLUMN),
        pl.Series(COLUMN, dtype=pl.Categorical),
        np.array(COLUMN, object),
    ],
    ids=lambda column: type(column).__name__,
)
def test_every_column_form_equals_a_plain_list(host_backend, column):
    hasher = OnePermutationHasher(16, backend=host_backend)
    assert np.array_equal(hasher.hash_text(column).values, hasher.hash_text(COLUMN).values)


def test_blank_and_missing_texts_are_empty_rows():
    assert (OnePermutationHasher().hash_text(["", " ", None, "x"]).values == EMPTY).all(axis=1).tolist() == [
        True
    ] * 3 + [False]


def test_batches_and_threads_make_no_difference(monkeypatch):
    texts = TEXTS * 30
    expected = OnePermutationHasher(n_threads=1).hash_text(texts).values
    monkeypatch.setattr(memory, "BATCH_BYTES", 700)
    assert np.array_equal(OnePermutationHasher(n_threads=3).hash_text(texts).values, expected)


def test_scripts_without_spaces():
    text = "".join(chr(0x4E00 + 7 * number) for number in range(200))
    signatures = OnePermutationHasher().hash_text([text, text[:100] + "猫" + text[101:], "你好世界", "再见朋友"])
    similar, unrelated = estimators.r_mat(signatures[0::2], signatures[1::2])
    assert similar > 0.9
    assert unrelated == 0


@pytest.mark.parametrize(
    ("texts", "cause"), [("one text", "got one str"), ([1], "text 0 must be"), (pa.array([1]), "strings")]
)
def test_what_is_not_a_column_of_texts(texts, cause):
    with pytest.raises(TypeError, match=cause):
        OnePermutationHasher().hash_text(texts)
