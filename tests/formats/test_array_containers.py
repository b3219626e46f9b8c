import gzip
import io as streams
import json
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import tifffile
from PIL import Image
from scipy import io, sparse

from sdprecon.config.array_source import ArraySource
from sdprecon.datasets.readers.axes import open_term
from sdprecon.errors import InputError
from sdprecon.formats.arrays import array_names, open_array, workbook
from sdprecon.formats.json_text import json_text
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import Scanner
from sdprecon.inspection.command import inspect

COUNTS = np.random.default_rng(0).poisson(2, (8, 5))


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(file, name=None):
    return open_array(Path(file), name).read().tolist()


def test_hdf5_links_are_followed_within_the_file():
    with h5py.File("a.h5", "w") as file:
        file["acquisition/sino"], file["note"], file["seconds"] = COUNTS, "text", 60
        file["hard"], file["soft"] = file["acquisition/sino"], h5py.SoftLink("/acquisition/sino")
        file["folder"], file["lost"] = h5py.SoftLink("/acquisition"), h5py.SoftLink("/gone")
        file["outside"], file["empty"] = h5py.ExternalLink("b.h5", "/x"), h5py.Empty("f4")
    for name in (None, "hard", "/soft", "folder/sino", "acquisition/sino"):
        assert values("a.h5", name) == COUNTS.tolist()
    for name, message in [
        ("lost", "link to /gone, which does not exist"),
        ("outside", "in b.h5; name that file"),
        ("note", "note holds object, not real numbers"),
        ("empty", "is empty"),
        ("acquisition", "holds acquisition/sino, seconds, not 'acquisition'"),
        ("no/such", "not 'no/such'"),
    ]:
        with pytest.raises(InputError, match=message):
            values("a.h5", name)


@pytest.mark.parametrize("file", ["a.npz", "a.mat"])
def test_notes_beside_the_one_array_are_passed_over(file):
    members = {"note": "text", "wave": COUNTS * 1j, "about": {"a": 1}, "n": 8, "prompts": COUNTS}
    np.savez("a.npz", **members)
    with zipfile.ZipFile("a.npz", "a") as archive:
        archive.writestr("README", "words")
    io.savemat("a.mat", members)
    assert list(inspect(file)["arrays"]) == ["n", "prompts"]
    assert values(file) == COUNTS.tolist()
    with pytest.raises(InputError, match="wave: holds complex128"):
        values(file, "wave")


def test_a_matlab_object_does_not_hide_the_arrays():
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + b"\0" * (-len(content) % 8)

    def saved(name, array):
        io.savemat(stream := streams.BytesIO(), {name: array})
        return stream.getvalue()

    words = b"".join(element(1, word) for word in (b"label", b"MCOS", b"string"))
    handle = saved("x", np.zeros((6, 1), np.uint32))[128:]
    string = element(14, element(6, struct.pack("<II", 17, 0)) + words + handle)
    nameless = saved("x", np.ones((1, 64), np.uint8))[128:].replace(b"\1\0\1\0x", b"\1\0\0\0\0")
    plain = saved("prompts", COUNTS)
    Path("a.mat").write_bytes(plain[:128] + string + plain[128:] + nameless)
    assert array_names(Path("a.mat")) == ["prompts"]
    assert values("a.mat") == values("a.mat", "prompts") == COUNTS.tolist()


def save_v73(path, spoil=0):
    matrix = sparse.csc_array(COUNTS)
    with h5py.File(path, "w", userblock_size=512) as file:
        file["prompts/data"], file["prompts/jc"] = matrix.data, matrix.indptr.astype("u8")
        file["prompts/ir"] = matrix.indices.astype("u8") + spoil
        file["prompts"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(8))
        file["title"] = np.array([[104], [105]], "u2")
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
    with Path(path).open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def test_sparse_matrices_are_filled_in():
    save_v73("new.mat")
    io.savemat("old.mat", {"prompts": sparse.csc_array(COUNTS.astype(float))})
    assert values("new.mat") == values("new.mat", "prompts") == values("old.mat") == COUNTS.tolist()
    with pytest.raises(InputError, match="class 'char'"):
        values("new.mat", "title")
    save_v73("new.mat", spoil=10**6)
    with pytest.raises(InputError, match="cannot be read"):
        values("new.mat")


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("a.mat", b"# Created by Octave 8.4.0\n# name: a\n", "Octave's text.*save -v7"),
        ("a.mat", b"  1.0e+00  2.0e+00\n", "save -ascii.*save -v7"),
        ("a.xls", b"", "save it as .xlsx or .csv"),
        ("a.jpg", b"", "lost the values"),
        ("a.h5.gz", gzip.compress(b"x", mtime=0), "compressed .h5 file; unpack"),
    ],
)
def test_other_formats_are_named_with_a_way_out(file, content, message):
    Path(file).write_bytes(content)
    with pytest.raises(InputError, match=message):
        values(file)


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def test_workbooks(monkeypatch):
    table = [["Scan 1"], [], *([None, *row] for row in (COUNTS + 1.234).tolist())]
    save_workbook("a.xlsx", notes=[["seconds", 60]], prompts=table)
    np.testing.assert_allclose(values("a.xlsx"), COUNTS + 1.234, rtol=1e-15)
    save_workbook("a.xlsx", prompts=[[1, 2], [3, "#DIV/0!"]], randoms=[[1, 2], [3, 4]])
    assert values("a.xlsx", "randoms") == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match="holds prompts, randoms; name one"):
        values("a.xlsx")
    with pytest.raises(InputError, match="sheet prompts, row 2, column 2: expected a number"):
        values("a.xlsx", "prompts")
    monkeypatch.setattr(workbook, "MAX_CELLS", 3)
    with pytest.raises(InputError, match="more than the 3 cells"):
        values("a.xlsx", "randoms")


def test_pictures_keep_their_values():
    pages = [Image.fromarray((COUNTS + page / 2).astype("f4")) for page in range(2)]
    pages[0].save("a.tif", save_all=True, append_images=pages[1:])
    assert values("a.tif") == [COUNTS.tolist(), (COUNTS + 0.5).tolist()]
    Image.fromarray((1000 * COUNTS).astype("u2")).save("a.png")
    assert values("a.png") == (1000 * COUNTS).tolist()
    for file in ("b.png", "b.tif"):
        Image.new("RGB", (5, 8)).save(file)
        with pytest.raises(InputError, match="colour picture"):
            values(file)


@pytest.mark.parametrize(
    ("heading", "first"),
    [
        (",0,1,2,3,4", "{0},"),  # pandas
        ("0,1,2,3,4", ""),  # pandas without the index
        (None, "{0},"),  # pandas without the header
        ("view,0,1,2,3,4", "{0},"),
        ("view,a,b,c,d,e", "{0},"),
        (",a,b,c,d,e", "view {0},"),
        ('"","V1","V2","V3","V4","V5"', '"{1}",'),  # R
        ('"V1","V2","V3","V4","V5"', '"{1}",'),
    ],
)
def test_a_data_frames_numbering_is_not_taken_for_counts(heading, first):
    rows = [first.format(n, n + 1) + ",".join(map(str, row)) for n, row in enumerate(COUNTS)]
    Path("a.csv").write_text("\n".join([heading or "", *rows]))
    term = open_term("counts", ArraySource(file="a.csv"), Layout(Scanner(16, 100), 8, 5), None, ())
    assert term.block()[..., 0].tolist() == COUNTS.tolist()


def test_values_are_not_taken_for_numbering():
    Path("a.csv").write_text("0,1,2\n1,5,5\n2,5,5")
    assert values("a.csv") == [[0, 1, 2], [1, 5, 5], [2, 5, 5]]
    Path("a.csv").write_text(",4,2\n7,5,5\n2,5,5")
    with pytest.raises(InputError, match="line 1, column 1"):
        values("a.csv")
    np.savetxt("a.csv", np.vstack([COUNTS, COUNTS[0]]), delimiter=",")
    with pytest.raises(InputError, match=r"shape \(9, 5\) does not fit"):
        open_term("counts", ArraySource(file="a.csv"), Layout(Scanner(16, 100), 8, 5), None, ())


def test_headings_out_of_order_are_doubted(caplog):
    for heading, doubted in (("bin1,bin2,bin10", False), ("bin1,bin10,bin2", True)):
        Path("a.csv").write_text(f"{heading}\n5,6,7")
        assert values("a.csv") == [[5, 6, 7]]
        assert ("out of order" in caplog.text) == doubted


def save_npy_gz(path):
    with gzip.open(path, "wb") as stream:
        np.save(stream, np.asfortranarray(COUNTS))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("file", "save"),
    [
        ("a.npy", lambda path: np.save(path, COUNTS)),
        ("a.npy.gz", save_npy_gz),
        ("a.npz", lambda path: np.savez(path, COUNTS)),
        ("a.csv.bz2", lambda path: np.savetxt(path, COUNTS)),
        ("a.xlsx", lambda path: save_workbook(path, a=COUNTS.tolist())),
        ("a.png", lambda path: Image.fromarray(COUNTS.astype("u1")).save(path)),
        ("a.tif", lambda path: tifffile.imwrite(path, COUNTS.astype(float))),
        ("a.mat", lambda path: io.savemat(path, {"a": COUNTS}, do_compression=True)),
    ],
)
def test_a_damaged_file_is_read_or_refused_by_name(file, save):
    save(file)
    assert values(file) == COUNTS.tolist()
    random, whole, refused = np.random.default_rng(1), Path(file).read_bytes(), 0
    for trial in range(30):
        content = bytearray(whole)
        content[random.integers(len(whole))] = random.integers(256)
        Path(file).write_bytes(content if trial % 2 else whole[: random.integers(len(whole))])
        try:
            inspect(file)
        except InputError as error:
            assert file in str(error)
            refused += 1
    assert refused >= 10


def test_json_has_numpys_numbers_as_numbers():
    given = {
        np.int64(1): [np.float32(0.5), np.uint8(3), np.bool_(True), np.float32("nan")],
        "array": np.array([[1, np.inf]], np.longdouble),
        "alone": np.array(2.5),
    }
    expected = {"1": [0.5, 3, True, None], "array": [[1, None]], "alone": 2.5}
    assert json.loads(json_text(given)) == expected
