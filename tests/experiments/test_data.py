import bz2
import codecs
import gzip
import io
import lzma
import re
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import pytest

from experiments import memory
from experiments.data import libsvm, named
from experiments.errors import InputError

TEXT = "1 1:0.5 3:-2\n2 2:1e1\n1 3:4\n2 1:1\n"
MATRIX, SIGNS = [[0.5, 0, -2], [0, 10, 0], [0, 0, 4], [1, 0, 0]], [-1, 1, -1, 1]


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def relabelled(first, second):
    return "".join(
        {"1": first, "2": second}[line[0]] + line[1:] for line in TEXT.splitlines(True)
    ).encode()


SAVED_AS = {
    "plain": TEXT.encode(),
    "bz2": bz2.compress(TEXT.encode()),
    "gzip with a mark": gzip.compress(TEXT.encode("utf-8-sig")),
    "xz": lzma.compress(TEXT.encode()),
    "zip": zipped({"data.txt": TEXT}),
    "utf-16": TEXT.encode("utf-16"),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "CR and tabs": TEXT.replace("\n", "\r").replace(" ", "\t").encode(),
    "comments and blanks": ("# café\n\n" + TEXT.replace("\n", " # x:y\n  \n")).encode("cp1252"),
    "no final newline": TEXT.strip().encode(),
    "numeric order": relabelled("9", "10"),
    "signs": relabelled("-1", "+1").replace(b"+1 1", b"1.0 1"),
    "typographic minus": relabelled("\u22121", "+1").replace(b":-2", ":\u20132".encode()),
    "bare signs": relabelled("-", "+"),
    "a late qid": TEXT.replace("2 1:1\n", "2 qid:7 1:1\n").encode(),
    "ranges": relabelled("<=50K", ">50K"),
    "words": relabelled("no", "yes"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_reads_as_it_was_saved(form, tmp_path):
    (path := tmp_path / "data").write_bytes(SAVED_AS[form])
    features, labels = libsvm.read(path)
    assert features.toarray().tolist() == MATRIX and labels.tolist() == SIGNS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "No such file"),
        (b"# nothing\n", "no data lines"),
        (b"\x89PNG\0\0", "binary"),
        (bz2.compress(TEXT.encode())[:-9], "cut off"),
        (b"1 1:1\n\n2 1:0,5\n", "line 3 has '1:0,5'"),
        (b"1 1:1\n2 1:nan\n", "line 2"),
        (b"1 2:1 1:1\n2 1:1\n", "must increase"),
        (b"1:1 2:1\n1:2 2:1\n", "no label"),
        (b"1,2,3\n4,5,6\n", "LIBSVM format"),
        (b"1 1:1\n2 1:1\n3 1:1\n", "two labels, but has 3"),
        (b"1,2 1:1\n1,3 1:2\n", "line 1 has '1,2'"),
        (b'1 1:1\n"-1" 1:2\n', "line 2"),
        (b"Results\n1 1:1\n1 1:2\n", "line 1 has 'Results' alone"),
        (b"\n2024\nyes 1:1\nyes 1:2\n", "line 2 has '2024' alone"),
        (b"1 1:1\n1 1:2\nyes 1:1\n", "line 3 has 'yes'.*all numbers or all words"),
        (b"1 1:1\n2 2000000000:1\n", "memory"),
        (b"1 1:1\n2 99999999999999999999:1\n", "memory"),
    ],
)
def test_an_unreadable_file_is_named_with_the_cause(content, cause, tmp_path):
    if content is not None:
        (tmp_path / "mine.txt").write_bytes(content)
    with pytest.raises(InputError, match=rf"mine\.txt.*{cause}"):
        libsvm.read(tmp_path / "mine.txt")


def test_a_small_archive_of_a_huge_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 10**8)
    (path := tmp_path / "huge.gz").write_bytes(gzip.compress(TEXT.encode() * 10**6, 1))
    with pytest.raises(InputError, match=r"huge\.gz.*fit in memory"):
        libsvm.read(path)


CAPPED = """
import resource, sys, psutil
from experiments import __main__, plots
from experiments.fullbatch import paper
import jax
jax.numpy.zeros(1)  # the threads of its backend reserve address space
cap = psutil.Process().memory_info().vms + (1 << 30)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for file in sys.argv[2:]:
    assert __main__.main(["cubic", file, "--quick", "--out", sys.argv[1]]) == 1
"""
TOO_LARGE = {
    "label": ("x" * 200_000 + " 1:1\n" + TEXT * 5000, "line 1 .* at most 100 characters"),
    "digits": (TEXT + "1 " + "9" * 200_000 + ":1\n", "line 5 has the index 9{40}, too large"),
    "hessian": (TEXT + "1 47236:1\n", r"47236 features.* at most [34]\d{3} fits"),
    "index": (TEXT + "1 10000000:1\n", r"10000000, is over the 2\d{6} that fit"),
    "text": (TEXT * 2_500_000, r"over the \d\d MB that fit"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_with_a_gigabyte_to_spare_each_refusal_states_its_limit(tmp_path):
    for name, (text, _) in TOO_LARGE.items():
        (tmp_path / name).write_text(text)
    command = [sys.executable, "-c", CAPPED, tmp_path, *(tmp_path / name for name in TOO_LARGE)]
    errors = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    for name, (_, cause) in TOO_LARGE.items():
        assert re.search(f"error: .*{name}.*{cause}", errors), errors


def ratings():
    """As many as MovieLens 100K has, of as many users and films."""
    index = np.arange(100_000)
    return np.c_[index % 943 + 1, index % 1682 + 1, index % 5 + 1, index]


def as_text(table):
    return "".join("\t".join(map(str, row)) + "\n" for row in table.tolist()).encode()


def test_movielens_from_a_file(tmp_path):
    (tmp_path / "u.data.gz").write_bytes(gzip.compress(codecs.BOM_UTF8 + as_text(ratings()), 1))
    matrix = named.movielens(tmp_path)
    assert matrix.shape == (943, 1682) and matrix.sum() == 300_000 and matrix[3, 3] == 4


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda r: as_text(r[:50_000]), "50000 ratings.*cut off"),
        (lambda r: as_text(r)[:700_003].rsplit(b"\t", 2)[0], "user item rating"),
        (lambda r: as_text(np.r_[r[:-1], r[:1]]), "user 1 rates film 1 more than once"),
        (lambda r: as_text(np.r_[r, r]), "more than"),
        (lambda r: b"", "no ratings"),
        (lambda r: as_text(r - [1, 1, 0, 0]), "user 0.*count from 1"),
        (lambda r: as_text(r * [1, 10**9, 1, 1]), "film 1 has no rating"),
        (lambda r: as_text(r[::7][:900]), "user 643 has no rating among its 900; it is cut off"),
        (lambda r: lzma.compress(as_text(r[:99]))[:-30], "cut off"),
    ],
)
def test_a_damaged_movielens_is_named_with_the_cause(damage, cause, tmp_path):
    (tmp_path / "u.data").write_bytes(damage(ratings()))
    with pytest.raises(InputError, match=rf"u\.data.*{cause}"):
        named.movielens(tmp_path)


def sample(**changes):
    part = {"images": np.zeros((4, 32, 32, 3), np.uint8), "labels": np.arange(4)}
    arrays = {f"{split}_{key}": part[key] for split in ("train", "test") for key in part} | changes
    np.savez(buffer := io.BytesIO(), **{k: v for k, v in arrays.items() if v is not None})
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (sample()[:9000], "cut off"),
        (b"", "cut off"),
        (sample().replace(bytes(99), b"x" * 99, 1), "damaged"),
        (sample(test_labels=None), "test_labels"),
        (sample(train_images=np.zeros((4, 32, 32, 3))), "uint8"),
        (sample(train_labels=np.arange(3)), "a label from 0 to 9 for each"),
        (sample(test_labels=np.arange(7, 11)), "a label from 0 to 9 for each"),
    ],
    ids=range(7),
)
def test_a_damaged_cifar_sample_is_named(content, cause, tmp_path):
    (tmp_path / "cifar10-sample.npz").write_bytes(content)
    with pytest.raises(InputError, match=rf"cifar10-sample\.npz.*{cause}"):
        named.cifar10(tmp_path, allow_sample=True)


@pytest.fixture
def mirror(server, monkeypatch, tmp_path):
    monkeypatch.setattr(named, "LIBSVM_URL", server.url)
    monkeypatch.setitem(named.LIBSVM_SETS, "mushrooms", ("mushrooms", (4, 3)))
    monkeypatch.setattr(named.pooch, "os_cache", lambda _: tmp_path / "cache")
    server.files["mushrooms"] = TEXT.encode()
    return server


def test_a_set_is_downloaded_once(mirror):
    for _ in range(2):
        assert named.classification("mushrooms", None).features.toarray().tolist() == MATRIX
    assert mirror.requests == ["mushrooms"]


@pytest.mark.parametrize("announces_length", [True, False])
def test_a_cut_off_download_is_not_cached(mirror, announces_length):
    mirror.cut, mirror.announces_length = {"mushrooms"}, announces_length
    with pytest.raises(InputError, match="--data-dir"):
        named.classification("mushrooms", None)
    mirror.cut = set()
    assert named.classification("mushrooms", None).labels.tolist() == SIGNS


def test_the_data_directory_comes_first_and_a_sample_says_so(mirror, tmp_path):
    (tmp_path / "mushrooms-sample.bz2").write_bytes(SAVED_AS["bz2"])
    assert named.classification("mushrooms", tmp_path).name == "mushrooms sample"
    assert not mirror.requests


def test_a_first_row_with_no_features_may_be_its_class_alone(tmp_path):
    (tmp_path / "mine.txt").write_bytes(b"-1\n1 1:1\n1 1:2\n")
    assert libsvm.read(tmp_path / "mine.txt")[1].tolist() == [-1, 1, 1]


@pytest.fixture
def tfds(monkeypatch, tmp_path):
    tfds = pytest.importorskip("tensorflow_datasets")
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))
    return tfds


@pytest.mark.slow
def test_cifar10_through_tfds_from_an_archive_in_the_official_format(tfds, server, monkeypatch):
    images = np.random.default_rng(0).integers(256, size=(6, 32, 32, 3), dtype=np.uint8)
    names = [f"data_batch_{i}.bin" for i in range(1, 6)] + ["test_batch.bin"]
    files = {n: bytes([i]) + images[i].transpose(2, 0, 1).tobytes() for i, n in enumerate(names)}
    files["batches.meta.txt"] = "\n".join("abcdefghij").encode()
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(f"cifar-10-batches-bin/{name}")
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    builder = tfds.builder_cls("cifar10")
    official = builder._cifar_info.fget
    local = property(lambda self: official(self)._replace(url=server.url + "cifar.tar.gz"))
    monkeypatch.setattr(builder, "_cifar_info", local)

    with pytest.raises(InputError, match="TFDS_DATA_DIR"):
        named.cifar10(None, allow_sample=True)
    server.files["cifar.tar.gz"] = buffer.getvalue()
    data = named.cifar10(None, allow_sample=True)
    assert sorted(data.train[1]) == [0, 1, 2, 3, 4] and data.test[1].tolist() == [5]
    for inputs, labels in (data.train, data.test):
        np.testing.assert_array_equal(inputs, images[labels], strict=True)


@pytest.mark.slow
def test_movielens_through_tfds_survives_a_cut_off_transfer(tfds, server, monkeypatch):
    server.files["ml.zip"] = zipped(
        {
            "ml-100k/u.data": "1\t2\t5\t9\n2\t1\t3\t9\n",
            "ml-100k/u.user": "1|30|F|artist|1\n2|40|M|writer|2\n",
            "ml-100k/u.item": "".join(f"{i}|Film||||1{'|0' * 18}\n" for i in (1, 2)),
        }
    )
    config = type(tfds.builder_cls("movielens").BUILDER_CONFIGS[0])
    monkeypatch.setattr(config, "download_url", server.url + "ml.zip")
    server.cut = {"ml.zip"}
    with pytest.raises(InputError, match=r"u\.data"):
        named.movielens(None)
    server.cut = set()
    assert named.movielens(None).toarray().tolist() == [[0, 5], [3, 0]]


def test_without_tfds_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow", None)
    with pytest.raises(InputError, match=r"\[tfds\]"):
        named.cifar10(None, allow_sample=False)
