import gzip
import hashlib
import http.server
import threading

import numpy as np
import pytest
from experiment_support import idx_bytes, idx_files, write_idx

from cajal_onnx import CajalError
from cajal_onnx.experiments import download, idx, mnist

IMAGES, LABELS = "train-images-idx3-ubyte", "train-labels-idx1-ubyte"


@pytest.fixture
def few_are_mnist(few, monkeypatch):
    checksums = {name: hashlib.md5(content).hexdigest() for name, content in idx_files(few).items()}
    monkeypatch.setattr(idx, "MD5", checksums)


@pytest.fixture
def mirror(few, few_are_mnist, monkeypatch):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests.append(self.path)
            self.send_response(200 if self.path in server.files else 404)
            self.end_headers()
            self.wfile.write(server.files.get(self.path, b""))

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files = {f"/{name}.gz": gzip.compress(content) for name, content in idx_files(few).items()}
        server.requests = []
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv(download.MIRROR_VARIABLE, server.url)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("layout", ["{}", "{}.gz", "raw/{}", "MNIST/raw/{}.gz", "{0}/{0}", "dotted"])
def test_usual_layouts(few, tmp_path, layout):
    rename = (lambda name: name.replace("-idx", ".idx")) if layout == "dotted" else layout.format
    loaded = mnist.load(write_idx(few, tmp_path, rename), print)
    assert np.array_equal(loaded.train.images, few.train.images)
    assert np.array_equal(loaded.test.labels, few.test.labels)
    assert "not MNIST's" in str(loaded)


@pytest.mark.parametrize(
    ("name", "damage", "says"),
    [
        (IMAGES, lambda content: content[:-1], "promises"),
        (IMAGES, lambda content: content + b"\0", "promises"),
        (IMAGES, lambda content: b"", "does not start"),
        (IMAGES, lambda content: b"<html>Not found</html>", "does not start"),
        (IMAGES, lambda content: gzip.compress(content)[:-20], "ended"),
        (IMAGES, lambda content: gzip.compress(content)[:-8] + bytes(8), "CRC"),
        (IMAGES, lambda content: idx_bytes(np.zeros((200, 32, 32), np.uint8)), "32x32"),
        (IMAGES, lambda content: idx_bytes(np.zeros((0, 28, 28), np.uint8)), "empty"),
        (IMAGES, lambda content: content[:-1] + b"\x07", "checksum"),
        (LABELS, lambda content: content[:-1] + b"\x0a", "label 10"),
        (LABELS, lambda content: idx_bytes(np.zeros(199, np.uint8)), "199 labels"),
    ],
)
def test_a_damaged_file_is_named(few, few_are_mnist, tmp_path, name, damage, says):
    path = write_idx(few, tmp_path) / name
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(CajalError, match=says) as caught:
        mnist.load(tmp_path, print)
    assert caught.value.code == "data"
    assert str(path) in caught.value.message


def test_missing_files_are_named(few, tmp_path):
    (write_idx(few, tmp_path) / LABELS).unlink()
    with pytest.raises(CajalError, match=f"lacks {LABELS}"):
        mnist.load(tmp_path, print)
    with pytest.raises(CajalError, match="not a folder"):
        mnist.load(tmp_path / "nowhere", print)


def test_downloads_once(mirror, few):
    for _ in range(2):
        loaded = mnist.load(None, print)
        assert (loaded.source, loaded.fingerprint) == (mnist.MNIST, few.fingerprint)
    assert sorted(mirror.requests) == sorted(mirror.files)


def test_tries_the_next_mirror(mirror, monkeypatch, closed_port):
    mirror.files |= {f"/bad{path}": b"a login page" for path in mirror.files}
    monkeypatch.setattr(
        download, "MIRRORS", (f"http://127.0.0.1:{closed_port}", f"{mirror.url}/bad", mirror.url)
    )
    monkeypatch.delenv(download.MIRROR_VARIABLE)
    assert mnist.load(None, print).source == mnist.MNIST


def test_a_wrong_download_is_refused_and_not_kept(mirror):
    mirror.files[f"/{LABELS}.gz"] = gzip.compress(idx_bytes(np.zeros(200, np.uint8)))
    with pytest.raises(CajalError, match=f"{LABELS}.gz is damaged: its checksum"):
        mnist.load(None, print)
    assert [path.name for path in download.cache_folder().iterdir()] == [f"{IMAGES}.gz"]


def test_a_damaged_cache_is_named(mirror):
    mnist.load(None, print)
    (download.cache_folder() / f"{IMAGES}.gz").write_bytes(b"\x1f\x8b")
    with pytest.raises(CajalError, match=f"{IMAGES}.gz is damaged"):
        mnist.load(None, print)


def test_offline_falls_back_and_says_so():
    said = []
    assert mnist.load(None, said.append).source == mnist.SAMPLE
    assert "Falling back" in said[0]


def test_the_sample_is_balanced_shuffled_and_disjoint(sample):
    assert np.bincount(sample.train.labels).tolist() == [400] * 10
    assert np.bincount(sample.test.labels).tolist() == [100] * 10
    assert len(set(sample.train.labels[:100])) == 10
    assert not {image.tobytes() for image in sample.train.images} & {
        image.tobytes() for image in sample.test.images
    }
