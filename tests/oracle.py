"""docs/scheme.md in Python integers, and the likelihood that sized.py states. It shares no code with the product."""

import itertools
import math
import re
import unicodedata
from decimal import Decimal
from fractions import Fraction

import numpy as np
from scipy.special import comb, gammaln, xlogy

from benchmarks import brute_force

GOLDEN, EMPTY, WORD = 0x9E3779B97F4A7C15, 2**32 - 1, 2**64
MULTIPLIERS = 0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35, 0x6A09E667
# Unicode's Default_Ignorable_Code_Point.
IGNORABLE = (
    "\xad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200f\u202a-\u202e\u2060-\u206f\u3164\ufe00-\ufe0f"
    "\ufeff\uffa0\ufff0-\ufff8\U0001bca0-\U0001bca3\U0001d173-\U0001d17a\U000e0000-\U000e0fff"
)


def mix(z):
    z = (z % WORD ^ z % WORD >> 30) * 0xBF58476D1CE4E5B9 % WORD
    z = (z ^ z >> 27) * 0x94D049BB133111EB % WORD
    return z ^ z >> 31


def draw(seed, stream, i):
    return mix(mix(mix(seed) + stream * GOLDEN) + (i + 1) * GOLDEN)


def fold(id_, seed):
    high = (id_ >> 32) * (draw(seed, 2, 0) >> 32 | 1) % 2**32
    return (id_ + (high ^ high >> 16) * (draw(seed, 2, 1) >> 32 | 1)) % 2**32


def rounds(x, n, keys):
    for number, key in enumerate(keys):
        x = (x + (key >> (64 - n))) * (MULTIPLIERS[number % 4] >> (32 - n) | 1) % 2**n
        x ^= x >> (n + 1) // 2
    return x


def position(id_, seed, n=32, permutation=0):
    count = 4 if n >= 24 else 8 if n >= 12 else 24
    return rounds(fold(id_, seed), n, [draw(seed, 1, 24 * permutation + number) for number in range(count)])


def one_permutation(ids, k=256, seed=0, n_features=2**32, n_permutations=1, bins="fixed"):
    n, n_bins, signature = (n_features - 1).bit_length(), k // n_permutations, [EMPTY] * k
    for number in range(n_permutations):
        for p in (position(id_, seed, n, number) for id_ in ids):
            if bins == "fixed":
                bin_ = p * n_bins >> n
                p += bin_ * -(2**n) // n_bins
            else:
                bin_ = rounds(p, 32, [draw(seed, 3, 4 * number + r) for r in range(4)]) * n_bins >> 32
            signature[number * n_bins + bin_] = min(signature[number * n_bins + bin_], p, EMPTY - 1)
    return signature


def k_permutation(ids, k, seed):
    premixed, words = [position(id_, seed) for id_ in ids], [draw(seed, 4, j) for j in range(k)]
    return [min((min(((w >> 32 | 1) * p + w) % 2**32, EMPTY - 1) for p in premixed), default=EMPTY) for w in words]


def densify(row, seed):
    k = len(row)
    offsets = [0, *sorted(range(1, k), key=lambda offset: draw(seed, 5, offset - 1))]
    salts = [0, *(draw(seed, 6, step) >> 32 for step in range(1, k))]

    def filled(j):
        offers = ((row[(j + offset) % k], salt) for offset, salt in zip(offsets, salts, strict=True))
        return next((min((value + salt) % 2**32, EMPTY - 1) for value, salt in offers if value != EMPTY), EMPTY)

    return [filled(j) for j in range(k)]


def band_key(values, bits):
    key = 0
    for value in values:
        key = key * GOLDEN + value % 2**bits
    return mix(key) | 1


def columns(row, b, seed, empty):
    codes = [value if value == EMPTY else value % 2**b for value in row]
    digest = mix(sum(mix(code + (j + 1) * GOLDEN) for j, code in enumerate(codes)) + (draw(seed, 7, 0) >> 1))
    if empty == "random":
        codes = [mix(digest + (j + 1) * GOLDEN) >> (64 - b) if code == EMPTY else code for j, code in enumerate(codes)]
    return [j * 2**b + 2**b - 1 - code for j, code in enumerate(codes) if code != EMPTY]


def token_id(token):
    data = token if isinstance(token, bytes) else token.encode("utf-8", "surrogatepass")
    id_ = (len(data) + 1) * GOLDEN % WORD
    for start in range(0, len(data), 8):
        id_ = mix(id_ ^ int.from_bytes(data[start : start + 8], "little"))
    return id_


def normalised(text, rule, is_code):
    if rule == 1:
        return unicodedata.normalize("NFC", text) if is_code else unicodedata.normalize("NFKC", text).casefold()
    mapped = ""
    for character in text:
        for _ in range(3):
            character = unicodedata.normalize(
                "NFD" if is_code else "NFKD", character if is_code else character.casefold()
            )
        mapped += character
    mapped = re.sub(f"[{IGNORABLE}\u0640]", "", mapped).translate({0x6CC: 0x64A, 0x6A9: 0x643})
    return unicodedata.normalize("NFC", mapped if is_code else re.sub("i\u0307+", "i", mapped))


def shingles_of(tokens, size):
    runs = (tokens[start : start + size] for start in range(max(len(tokens) - size + 1, bool(tokens))))
    return [sum(id_ * pow(GOLDEN, power, WORD) for power, id_ in enumerate(reversed(run))) % WORD for run in runs]


def shingle_ids(text, size=5, unit="word", rule=1):
    text = normalised(text, rule, unit == "code")
    tokens = text * bool(text.strip()) if unit == "char" else brute_force.split(text, symbols=unit == "code")
    return shingles_of([token_id(token) for token in tokens], size)


QUANTILES = [round(2**28 * -(1 - Decimal(i) / 4096).ln()) for i in range(4096)]
QUANTILES.append(QUANTILES[-1] + 2**29)


def scrambled(state):
    high, low = divmod(state % WORD * (state % WORD ^ 0xBF58476D1CE4E5B9), WORD)
    return high ^ low


def gap(hash_):
    i, rest = divmod(hash_ >> 32, 2**20)
    return 32 * QUANTILES[i] + ((QUANTILES[i + 1] - QUANTILES[i]) * rest >> 15) + 1


def weighted(weights, k=256, seed=0):
    """Of a dict from ids to positive weights. It throws far more darts than could be needed."""
    if not weights:
        return [EMPTY] * k
    limit, ranks = 30 * k * 2**33 / sum(map(Fraction, weights.values())), [[] for _ in range(k)]
    for id_, weight in weights.items():
        top = math.frexp(weight)[1] - 1
        reach = int((Fraction(weight) / Fraction(2) ** top - 1) * 2**32)
        for e in range(top - 24, top + 1):
            key, total, own_limit = mix(mix(id_) + (draw(seed, 8, 0) >> 1)), 0, limit * Fraction(2) ** e
            for j in itertools.count():
                hash_ = scrambled(key + e * 0x94D049BB133111EB + j * GOLDEN)
                if (total := total + gap(hash_)) > own_limit:
                    break
                bin_, place = divmod(hash_ % 2**32 * k, 2**32)
                if e < top or place < reach:
                    ranks[bin_].append(total / Fraction(2) ** e)
    values = []
    for rank in map(min, ranks):
        zeros = (rank.numerator & -rank.numerator).bit_length() - 1
        values.append(
            min(mix(mix(rank.numerator >> zeros) + zeros - rank.denominator.bit_length() + 1) >> 32, EMPTY - 1)
        )
    return values


def r_sized(a, b, f1, f2):
    """By the full triple sum."""
    k = len(a)
    a, b = (np.where(values == EMPTY, 1, values / (2**32 / k)) for values in (a, b))
    e, n_a, n_b = ((a == b) & (a < 1)).sum(), (a < b).sum(), (b < a).sum()
    s_a, s_b = ((a < b) & (b < 1)).sum(), ((b < a) & (a < 1)).sum()
    both, only_a, only_b = (1 - np.maximum(a, b)).sum(), (b - a)[a < b].sum(), (a - b)[b < a].sum()
    shared, j_a, j_b = np.ogrid[: min(f1, f2) + 1, : s_a + 1, : s_b + 1]

    def log_t(x, m, length):
        return np.where(x >= m, gammaln(x + 1) - gammaln(abs(x - m) + 1) + xlogy(abs(x - m), length), -np.inf)

    terms = (
        np.log(comb(s_a, j_a) * comb(s_b, j_b)) + log_t(shared, e + j_a + j_b, both) - (f1 + f2 - shared) * np.log(k)
    )
    terms += log_t(f1 - shared, n_a + s_b - j_b, both + only_a) + log_t(f2 - shared, n_b + s_a - j_a, both + only_b)
    weights = np.exp(terms - terms.max())
    return (weights * shared / (f1 + f2 - shared)).sum() / weights.sum()
