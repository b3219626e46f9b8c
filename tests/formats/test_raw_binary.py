import bz2
import gzip
import itertools
import lzma

import numpy as np
import pytest

from sdprecon.errors import InputError
from sdprecon.formats.arrays import Raw, open_array, raw
from sdprecon.formats.number_type import likelier_type

SHAPE = 30, 20
FRAMES = np.random.default_rng(0).poisson(20, (3, *SHAPE))


@pytest.fixture
def read(tmp_path):
    def read(content, dtype="int32", offset=0, shape=SHAPE, frames=None, name="a.raw"):
        (tmp_path / name).write_bytes(content)
        return open_array(tmp_path / name, raw=Raw(dtype, shape, offset, "C", frames)).read()

    return read


@pytest.mark.parametrize("header", [0, 100])
@pytest.mark.parametrize(("name", "pack"), [("a.raw", bytes), ("a.raw.gz", gzip.compress)])
def test_the_offset_picks_a_frame(read, header, name, pack):
    content = pack(bytes(header) + FRAMES.astype("i4").tobytes())
    for frame, frames in [(0, 3), (1, 3), (1, None), (2, None)]:
        found = read(content, offset=header + 2400 * frame, frames=frames, name=name)
        np.testing.assert_array_equal(found, FRAMES[frame])


@pytest.mark.parametrize(
    ("stored", "keys", "message"),
    [
        ("i4", {}, "give frames: 3"),
        ("i4", {"frames": 2}, "not 2 frames"),
        ("i4", {"dtype": "int16", "frames": 3}, "not 3 frames"),
        ("i4", {"offset": 2400, "shape": (30, 19)}, "needs 4,680 bytes"),
        ("i4", {"offset": 7200}, "needs 9,600 bytes"),
        ("i4", {"offset": 2400, "dtype": "int16"}, "wider than int16"),
        ("i4", {"offset": 2400, "dtype": "uint8"}, "wider than uint8"),
        ("f4", {"offset": 2400, "dtype": "int16"}, "wider than int16"),
        ("f8", {"offset": 4800, "dtype": "float32"}, "wider than float32"),
        ("i2", {"offset": 1200, "shape": (15, 20)}, "narrower than int32"),
        ("i4", {"dtype": "int16", "shape": (90, 20)}, "that size fits int32 or float32"),
    ],
)
def test_frames_excuse_no_wrong_description(read, stored, keys, message):
    with pytest.raises(InputError, match=message):
        read(FRAMES.astype(stored).tobytes(), **keys)


def test_a_frame_that_is_inferred_is_announced(command, tmp_path):
    FRAMES.astype("i4").tofile("a.raw")
    (tmp_path / "a.yaml").write_text(
        "scanner: {geometry: parallel, views: 30, bins: 20, bin_size_mm: 4}\n"
        "input: {axes: [view, bin], counts: {file: a.raw, dtype: int32, offset: 2400}}"
    )
    assert "frame 2 of 3" in command.ok("info", "a.yaml").err


@pytest.mark.parametrize(("suffix", "library"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files(read, monkeypatch, suffix, library):
    plain, name = FRAMES[0].astype("i4").tobytes(), f"a.raw.{suffix}"
    content = library.compress(plain)
    np.testing.assert_array_equal(read(content, name=name), FRAMES[0])
    np.testing.assert_array_equal(read(plain, name=name), FRAMES[0])
    with pytest.raises(InputError, match="cannot be read"):
        read(content[:-5], name=name)
    with pytest.raises(InputError, match="unpacks to 2,400; that size fits int32"):
        read(content, "float64", name=name)
    with pytest.raises(InputError, match="it is compressed with"):
        read(content)
    monkeypatch.setattr(raw, "MAX_UNPACKED_BYTES", 2000)
    with pytest.raises(InputError, match="allowed for a compressed file"):
        read(content, name=name)


def test_the_message_gives_the_dtype(read):
    with pytest.raises(InputError, match=r"as float32 .*e-44.*give dtype: int32$"):
        read(FRAMES[0].astype("i4").tobytes(), "float32")
    with pytest.raises(InputError, match=r"give dtype: '>f4'$"):
        read((FRAMES[0] / 7).astype(">f4").tobytes(), "float32")


@pytest.mark.parametrize("mean", [0.01, 1, 30, 90, 1000])
@pytest.mark.parametrize("kinds", [["i2"], ["i4", "f4"], ["i8", "f8"]])
def test_every_confusion_of_one_width_is_put_right(mean, kinds):
    counts = np.random.default_rng(1).poisson(mean * np.linspace(0, 2, 4000))
    types = [np.dtype(order + kind) for order in "<>" for kind in kinds]
    for true, stated in itertools.product(types, repeat=2):
        found = likelier_type(counts.astype(true).view(stated))
        assert getattr(found, "str", None) == (None if stated == true else true.str), stated


def test_unusual_values_of_the_right_type_are_not_doubted():
    random = np.random.default_rng(2)
    for _ in range(100):
        scale, smooth = 10 ** random.uniform(-25, 25), random.random(500)
        counts = random.poisson(10 ** random.uniform(-1, 4), 500)
        for values in [
            (scale * smooth).astype("f4"),
            (scale * counts).astype("f4"),
            np.full(500, scale, "f4"),
            np.exp(-100 * smooth).astype("f4"),
            np.where(smooth < 0.95, random.choice([1e20, np.nan, scale]), counts).astype("f4"),
            (smooth * (2**31 - 1)).astype("i4"),
            (counts / counts.max() * 2e9).astype("i4"),
            (counts / counts.max() * 32767).astype("i2"),
            np.where(smooth < 0.1, 0, 1024).astype("u2"),
            (counts - 1000).astype("i2"),
        ]:
            assert likelier_type(values) is None, values
