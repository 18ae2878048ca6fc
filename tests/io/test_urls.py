"""Whatever works on a disk gives the same at a URL."""

import gzip
import itertools
import logging
import os
import sys
import traceback
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import s3fs
from moto.server import ThreadedMotoServer

import gpuoph
from gpuoph._base.errors import without_secrets
from gpuoph._io import remote
from gpuoph.dask import hash_files
from tests.helpers import documents, files_in, sentence, write_files, write_jsonl
from tests.io import stores
from tests.io.stores import SECRET

TEXTS = documents(4000)
HASHER = gpuoph.OnePermutationHasher(64)
_buckets = itertools.count()


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0, 0))
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)


@pytest.fixture(scope="module")
def relay():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    moto = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    moto.start()
    with stores.serving(stores.Relay) as server, pytest.MonkeyPatch.context() as patch:
        server.upstream = "http://{}:{}".format(*moto.get_host_and_port())
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in stores.credentials_for(server.address).items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        yield server
    moto.stop()


@pytest.fixture
def s3(relay):
    relay.fault = lambda request: None
    return s3fs.S3FileSystem(use_listings_cache=False)


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := f"s3://bucket-{next(_buckets)}")
    return name


@pytest.fixture
def web():
    with stores.serving(stores.Web) as server:
        yield server


@pytest.fixture
def corpus(cli):
    write_jsonl("a.jsonl", TEXTS)
    return Path("a.jsonl").read_bytes()


def objects_in(s3, folder):
    names = (name[len(folder) - len("s3:/") :] for name in s3.find(folder))
    return {name: s3.cat_file(f"{folder}/{name}") for name in names if name[0] not in "._"}


@pytest.mark.parametrize("flags", [[], ["--workers", 2]])
def test_shards_from_a_bucket_to_a_bucket(cli, s3, bucket, corpus, flags):
    pd.DataFrame({"text": TEXTS[::-1]}).to_parquet("b.parquet", row_group_size=500)
    files = {"x/a.jsonl.gz": gzip.compress(corpus), "b.parquet": Path("b.parquet").read_bytes(), "c.jsonl": corpus}
    write_files("in", files)
    s3.pipe({f"{bucket}/in/{name}": data for name, data in files.items()})
    s3.call_s3("put_object", Bucket=bucket[5:], Key="in/x/", Body=b"")  # as a console makes a folder
    cli("dedup", "in", "-o", "out/", "--report", "report.csv")
    arguments = "dedup", f"{bucket}/in", "-o", f"{bucket}/out/", "--report", f"{bucket}/report.csv"
    cli(*arguments, *flags)
    assert objects_in(s3, f"{bucket}/out") == files_in("out")
    assert s3.cat_file(f"{bucket}/report.csv") == Path("report.csv").read_bytes()
    s3.rm_file(f"{bucket}/out/b.parquet")
    assert "2 of 3 outputs" in cli(*arguments).err
    assert "dropped 0" in cli("dedup", f"{bucket}/out", "-o", "again/").err
    cli("dedup", f"{bucket}/in/**/*.jsonl*", "-o", "some/")
    assert sorted(files_in("some")) == ["c.jsonl", "x/a.jsonl.gz"]


def test_a_listing_of_over_a_thousand_objects(s3, relay, bucket):
    texts = [sentence(number) for number in range(1005)]
    direct = s3fs.S3FileSystem(endpoint_url=relay.upstream)
    direct.pipe({f"{bucket}/in/{number:04}.txt": text.encode() for number, text in enumerate(texts)}, batch_size=8)
    found = HASHER.hash_text(gpuoph.Files(f"{bucket}/in", format="document"))
    assert np.array_equal(found.values, HASHER.hash_text(texts).values)


@pytest.mark.parametrize("store", ["s3", "memory"])
def test_what_we_store(cli, bucket, corpus, store):
    home, signatures = bucket.replace("s3:", f"{store}:"), HASHER.hash_text(TEXTS)
    signatures.save(f"{home}/sig.parquet")
    assert np.array_equal(gpuoph.load(f"{home}/sig.parquet").values, signatures.values)
    for skips in (False, True):
        assert bool(hash_files("a.jsonl", f"{home}/parts", HASHER, partition_bytes=200_000).skipped) == skips
    assert np.array_equal(gpuoph.load(f"{home}/parts").values, signatures.values)
    for _ in range(2):
        cli("index", f"{home}/sig.parquet", "-o", f"{home}/index")
    assert len(gpuoph.LSHIndex.load(f"{home}/index")) == 2 * len(TEXTS)
    assert "Kept 0 of" in cli("dedup", "a.jsonl", "--against", f"{home}/index", "-o", "new.jsonl").err


@pytest.mark.parametrize("fault", ["cut", "short", 503])
@pytest.mark.parametrize("store", ["s3", "web", "web without ranges"])
def test_a_failed_read_is_tried_again_and_is_never_a_short_result(cli, s3, relay, bucket, web, corpus, store, fault):
    s3.pipe(f"{bucket}/a.jsonl", corpus)
    web.files["/a.jsonl"], web.has_ranges = corpus, store == "web"
    server, url = (relay, f"{bucket}/a.jsonl") if store == "s3" else (web, f"http://{web.address}/a.jsonl")
    failed = []

    def is_past_the_start(request):
        return request.command == "GET" and not request.headers.get("Range", "").startswith("bytes=0-")

    def once(request):
        if is_past_the_start(request) and (not failed or failed[0] is request):
            failed.append(request)
            return fault
        return None

    server.fault = once
    assert np.array_equal(HASHER.hash_text(gpuoph.Files(url)).values, HASHER.hash_text(TEXTS).values)
    assert failed
    server.fault = lambda request: fault if is_past_the_start(request) else None
    cli("dedup", url, "-o", "kept.jsonl", fails="after 3 attempts")


def test_an_object_that_changes_while_it_is_read(cli, web, corpus):
    web.files["/a.jsonl"] = corpus

    def change(request):
        if not request.headers.get("Range", "bytes=0-").startswith("bytes=0-"):
            web.files["/a.jsonl"] = corpus.replace(b"w", b"v")

    web.fault = change
    cli("hash", f"http://{web.address}/a.jsonl", "-o", "sig.parquet", fails="changed while")


def test_a_failed_run_leaves_no_object(cli, s3, relay, bucket, corpus):
    Path("bad.jsonl").write_bytes(corpus * 3 + b"{broken\n")
    cli("hash", "bad.jsonl", "-o", f"{bucket}/sig.parquet", fails="line 12001")
    assert not s3.find(bucket)
    relay.fault = lambda request: 500 if request.command == "PUT" and "a.jsonl" in request.path else None
    cli("dedup", "a.jsonl", "-o", f"{bucket}/out/", fails="out/a.jsonl")
    assert not objects_in(s3, f"{bucket}/out")
    cli("hash", f"{bucket}/out", "-o", "sig.parquet", fails="has not finished")


def test_clear_errors(cli, s3, bucket, web, corpus, monkeypatch):
    s3.pipe(f"{bucket}/in/a.jsonl", corpus)
    cli("dedup", f"{bucket}/none.jsonl", "-o", "x", fails="none.jsonl: No such file")
    cli("dedup", f"{bucket}/in/*.csv", "-o", "x", fails="none matches")
    cli("dedup", "a.jsonl", "-o", "s3://no-such-bucket/x", fails="bucket does not exist")
    cli("dedup", "a.jsonl", "-o", f"{bucket}/in/", fails="did not write this")
    cli("dedup", *[f"{bucket}/in/a.jsonl", "-o", f"{bucket}/in/a.jsonl"], fails="both an input and the output")
    cli("dedup", "a.jsonl", "-o", f"http://{web.address}/x", fails="can only be read")
    cli("dedup", "nothing://a/b", "-o", "x", fails="Protocol not known")
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    monkeypatch.setattr(sys.modules["fsspec.registry"], "registry", {})
    cli("dedup", "gs://bucket/a.jsonl", "-o", "x", fails="pip install fsspec gcsfs")


def test_credentials_appear_nowhere(cli, web, corpus):
    web.files["/a.jsonl"] = corpus
    url = f"http://user:{SECRET}@{web.address}/a.jsonl?token={SECRET}"
    said = cli("dedup", url, "-o", "out/", "--review", "review.html").err
    said += cli("decontaminate", "a.jsonl", "--against", url, "-o", "clean.jsonl", "--report", "found.csv").err
    assert "a.jsonl" in files_in("out")
    assert not any(SECRET.encode() in path.read_bytes() for path in Path().rglob("*") if path.is_file())
    for fault in (403, 500, "cut"):
        web.fault = lambda request, fault=fault: fault
        with pytest.raises(OSError, match=f"{web.address}/a.jsonl") as caught:
            gpuoph.deduplicate(gpuoph.Files(url))
        assert isinstance(caught.value, PermissionError) == (fault == 403)
        said += "".join(traceback.format_exception(caught.value))
    assert SECRET not in said + repr(gpuoph.Files(url))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ftp://me:p@ss@host/a", "ftp://host/a"),
        ("s3://KEY:se/cret@bucket/a", "s3://bucket/a"),
        ("cannot open https://host/a.csv?sig=x%3D&b=1: gone", "cannot open https://host/a.csv: gone"),
        ("hf://datasets/org/name@main/a?.csv", "hf://datasets/org/name@main/a?.csv"),
        ("http://host:80/a@b", "http://host:80/a@b"),
    ],
)
def test_only_secrets_are_left_out(text, expected):
    assert without_secrets(text) == expected


def test_other_drivers(cli, corpus):
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.writestr("in/a.jsonl", corpus)
    fsspec.filesystem("memory").pipe("/in/a.jsonl", corpus)
    cli("dedup", "a.jsonl", "-o", "expected/")
    here = Path.cwd()
    for number, url in enumerate([f"zip://in/*.jsonl::{here}/all.zip", "memory://in", f"file://{here}/a.jsonl"]):
        cli("dedup", url, "-o", f"file://{here}/{number}/")
        assert files_in(str(number)) == files_in("expected")
