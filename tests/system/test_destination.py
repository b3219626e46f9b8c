"""The mechanism by which no writer replaces a file that is not sdprecon's."""

import errno
import json
import os
import resource
import shutil
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import PIL.Image
import pytest

from sdprecon.errors import InputError, RunError
from sdprecon.system import seals
from sdprecon.system.atomic import replacing, write_text
from sdprecon.system.destination import Inputs, Kind, Output
from sdprecon.system.ledger import ledger_files

KIND, SHARED = Kind("test"), Kind("test", shared=True)


class Killed(BaseException):
    pass


def write(folder, texts, kind=KIND, inputs=()):
    with Output(folder, kind, Inputs(inputs)).together(drop=lambda name: True):
        for name, text in texts.items():
            write_text(folder / name, text)


def texts_in(folder):
    files = (path for path in folder.rglob("[!.]*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


def test_a_writer_that_opens_no_output_cannot_replace_anything(tmp_path):
    write_text(tmp_path / "a", "first")
    with pytest.raises(InputError, match="a: exists"):
        write_text(tmp_path / "a", "second")
    assert texts_in(tmp_path) == {"a": "first"}


def test_a_copy_is_ours_until_it_is_edited_even_with_its_size_and_time_kept(tmp_path):
    write(tmp_path / "one", {"a": "1", "sub/b": "1", "sub/c": "1", "other/d": "1"})
    folder = shutil.copytree(tmp_path / "one", tmp_path / "two", copy_function=shutil.copyfile)
    times = (edited := folder / "sub" / "b").stat()
    edited.write_text("7")
    os.utime(edited, ns=(times.st_atime_ns, times.st_mtime_ns))
    with pytest.raises(InputError, match="b: sdprecon did not write this file"):
        write(folder, {"a": "2", "sub/b": "2"})
    assert texts_in(folder)["a"] == "1"
    write(folder, {"a": "2"})
    assert texts_in(folder) == {"a": "2", "sub/b": "7"}
    assert not (folder / "other").exists()


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_spared_under_any_name(tmp_path, link):
    write(folder := tmp_path / "out", {"a": "1", "b": "1"})
    link(folder / "a", tmp_path / "input")
    with pytest.raises(InputError, match="a: is one of the inputs"):
        write(folder / ".." / "out", {"a": "2"}, inputs=[tmp_path / "input"])
    write(folder, {"b": "2"}, inputs=[tmp_path / "input"])
    assert texts_in(folder) == {"a": "1", "b": "2"}


@pytest.mark.parametrize("kind", [KIND, SHARED])
@pytest.mark.parametrize("renames", range(4))
def test_files_stay_ours_when_two_writers_in_a_row_are_killed(tmp_path, kind, renames):
    write(tmp_path, {"a": "0", "b": "0", "end": "0"}, kind)
    real = Path.replace
    for text in "12":
        left = iter(range(renames))

        def rename(source, target, left=left):
            if next(left, None) is None:
                raise Killed
            return real(source, target)

        with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
            patch.setattr(Path, "replace", rename)
            write(tmp_path, {"a": text, "b": text, "end": text}, kind)
        found = texts_in(tmp_path)
        assert "end" not in found or set(found.values()) == {"0"}
    write(tmp_path, {"a": "3", "end": "3"}, kind)
    assert texts_in(tmp_path) == {"a": "3", "end": "3"}


def test_a_cut_or_altered_list_never_gives_away_a_users_file(tmp_path):
    write(tmp_path, {"a": "ours", "b": "same"})
    (tmp_path / "c").write_text("same")
    (path,) = ledger_files(tmp_path, "test")
    whole, random = path.read_bytes(), np.random.default_rng(0)
    variants = [whole[:n] for n in range(len(whole) - 1)] + [whole.replace(b'"b"', b'"c"')]
    for place in random.integers(20, len(whole), 200):
        variants.append(whole[:place] + bytes([random.integers(256)]) + whole[place + 1 :])
    for variant in [
        *variants,
        b"[" * 100_000,
        b"null",
        b'{"format_version": 1, "files": {"c": 1}}',
    ]:
        path.write_bytes(variant)
        with pytest.raises(InputError, match=r"is damaged|did not write|is newer"):
            Output(tmp_path, KIND).reserve(["c"])


def test_a_list_cannot_reach_outside_its_folder(tmp_path):
    write(folder := tmp_path / "out", {"a": "same"})
    (tmp_path / "outside").write_text("same")
    (path,) = ledger_files(folder, "test")
    stored = json.loads(path.read_text())
    files = {"../outside": stored["files"]["a"]}
    check = zlib.crc32(json.dumps(files).encode())
    path.write_text(json.dumps(stored | {"files": files, "check": check}))
    write(folder, {"b": "new"})
    assert (tmp_path / "outside").read_text() == "same"


def test_writers_without_a_lock_lose_no_entry_and_no_temporary_file(tmp_path):
    def shard(number):
        with Output(tmp_path, SHARED) as output:
            output.reserve(["common"])
            write_text(tmp_path / "common", str(number))
            write_text(tmp_path / f"own{number}", "x")

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(shard, range(40)))
    names = ["common", *(f"own{number}" for number in range(40))]
    assert all(map(Output(tmp_path, SHARED).wrote, names))


def test_only_abandoned_temporary_files_of_ours_are_removed(tmp_path):
    kept = {".x.partial", ".a.partial", ".scan.20240101.partial"}
    for name in (*kept, ".a.0123abcd.partial", ".a.4567abcd.partial"):
        (tmp_path / name).touch()
    for name in (*kept, ".a.0123abcd.partial"):
        os.utime(tmp_path / name, (0, 0))
    Output(tmp_path, SHARED).reserve(["a"])
    assert {path.name for path in tmp_path.iterdir()} == {*kept, ".a.4567abcd.partial"}
    Output(tmp_path, KIND).reserve(["a"])
    assert {path.name for path in tmp_path.iterdir()} == kept


def test_numpy_does_not_hide_why_a_write_failed(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(RunError, match="File too large"), replacing(tmp_path / "a") as stream:
            np.save(stream, np.ones(4096))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("room", range(4))
def test_a_full_disk_is_named_and_leaves_the_folder_as_it_was(tmp_path, monkeypatch, room):
    write(tmp_path, {"a": "1", "end": "1"})
    before, left = set(tmp_path.rglob("*")), iter(range(room))

    def fsync(_):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(RunError, match="the disk is full"):
        write(tmp_path, {"a": "2", "new/b": "2", "end": "2"})
    assert (set(tmp_path.rglob("*")), texts_in(tmp_path)) == (before, {"a": "1", "end": "1"})


@pytest.mark.parametrize("name", ["a.png", "a.html", "a.yaml"])
def test_any_change_breaks_a_seal(tmp_path, name):
    path = tmp_path / name
    PIL.Image.new("RGB", (2, 2)).save(picture := tmp_path / "plain.png")
    whole = seals.sealed(path, picture.read_bytes() if name == "a.png" else b"a: 1\n")
    path.write_bytes(whole)
    assert seals.is_ours(path) and not seals.is_ours(picture)
    if name == "a.png":
        with PIL.Image.open(path) as opened:
            opened.verify()
    for n in range(len(whole)):
        for variant in (whole[:n], whole[:n] + bytes([whole[n] ^ 1]) + whole[n + 1 :]):
            path.write_bytes(variant)
            assert not seals.is_ours(path)


def test_what_a_killed_writer_left_goes_at_the_next_write_whatever_its_name(tmp_path):
    script = (
        "import os, sys, pathlib; from sdprecon.system.leftovers import partial_beside\n"
        "for name in ('report.html', 'é' * 120): partial_beside(pathlib.Path(name)).touch()\n"
        "print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as writer:
        writer.stdout.readline()
        write_text(tmp_path / "a", "")
        assert len(list(tmp_path.glob("*.partial"))) == 2
    write_text(tmp_path / ("b" * 250), "")
    assert not list(tmp_path.glob("*.partial"))
