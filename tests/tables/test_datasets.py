import dataclasses
import functools
import hashlib
import http.server
import socket
import threading
import zipfile

import numpy as np
import pytest

import siita_jax as sj
from siita_jax.datasets import download, public
from siita_jax.datasets.splits import cell_numbers, hold_out


@pytest.mark.parametrize(
    ("name", "folder", "shape", "entries", "widths", "steps"),
    [
        ("ml-100k", "ml-100k", (943, 1682, 31), 100_000, [21, 19, None], 50),
        ("yelp", "yelp", (1000, 992, 93), 13_324, [None, 56, None], 50),
        ("ml-1m", "ml-1m-tail", (6040, 3952, 117), 200_042, [21, 18, None], 50),
    ],
)
def test_real_data_has_the_papers_sizes(data_dir, name, folder, shape, entries, widths, steps):
    data = sj.load_dataset(name, data_dir / folder)
    assert (data.shape, len(data.values), data.steps("multi_aspect").max() + 1) == (shape, entries, steps)
    assert [None if a is None else a.shape[1] for a in data.side] == widths
    assert set(np.round(data.side[1].sum(axis=1), 5)) <= {0, 1}
    source = {"ml-100k": public.ML_100K, "yelp": public.YELP, "ml-1m": public.ML_1M}[name]
    for file, digest in source.files.items():
        is_partial = (folder, file) == ("ml-1m-tail", "ratings.dat")
        assert is_partial or digest == hashlib.sha256((data_dir / folder / file).read_bytes()).hexdigest()


def test_each_entry_arrives_with_the_first_box_that_holds_it():
    data = dataclasses.replace(sj.load_dataset(), start=(7, 30, 2), increment=(19, 11, 1))
    boxes = np.array(data.start) + np.arange(40)[:, None] * data.increment
    np.testing.assert_array_equal(data.steps("multi_aspect"), (data.indices[:, None] < boxes).all(2).argmax(1))


@pytest.mark.parametrize("seed", range(5))
def test_repeats_of_a_cell_stay_on_one_side(seed):
    indices = np.random.default_rng(seed).integers(0, 8, (1000, 3))
    held = hold_out(cell_numbers(indices), 0.3, (seed,))
    test, train = (set(map(tuple, indices[side])) for side in (held, ~held))
    assert not test & train
    assert len(test) == round(0.3 * len(test | train))


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("SIITA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with zipfile.ZipFile(tmp_path / "toy.zip", "w") as archive:
        archive.writestr("toy/ratings", b"1 2 3")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/toy.zip"
        yield download.Source("toy", url, {"ratings": hashlib.sha256(b"1 2 3").hexdigest()})
        server.shutdown()


def test_downloads_once(source, tmp_path):
    assert (download.locate(source) / "ratings").read_bytes() == b"1 2 3"
    (tmp_path / "toy.zip").unlink()
    assert download.locate(source) == tmp_path / "cache" / "toy"


def test_a_wrong_checksum_leaves_nothing_behind(source, tmp_path):
    with pytest.raises(sj.InputError, match="checksum"):
        download.locate(dataclasses.replace(source, files={"ratings": "0" * 64}))
    assert not list((tmp_path / "cache" / "toy").iterdir())


def test_offline_it_says_which_file_to_put_where(source):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(sj.InputError, match=r"put ratings in .*cache.toy"):
            download.locate(dataclasses.replace(source, url=f"http://127.0.0.1:{closed.getsockname()[1]}/toy.zip"))
