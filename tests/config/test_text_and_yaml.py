from pathlib import Path
from typing import Annotated, Literal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdprecon.config.document import Document, read_yaml
from sdprecon.config.fields import Count, FilePath, Number, Positive, Section, WordOrFile
from sdprecon.errors import InputError, import_extra
from sdprecon.formats.text import read_text
from sdprecon.formats.yaml_syntax import dump, parse
from sdprecon.system.paths import resolve_path


class Stage(Section):
    algorithm: Literal["osem", "bsrem"] = "osem"
    subsets: Count


class Blur(Section):
    fwhm_mm: Positive


class Config(Section):
    beta: Number = 0.0
    step: Positive | Literal["auto"] = "auto"
    stages: list[Stage] = []  # noqa: RUF012
    rows: dict[int, Stage] = {}  # noqa: RUF012
    either: Stage | Blur | None = None
    sizes: tuple[Number, ...] = ()
    file: FilePath | None = None
    reference: Annotated[str | Path, WordOrFile("none", "paper")] = "none"


@pytest.fixture
def load(tmp_path):
    def load(text, *assignments):
        (tmp_path / "c.yaml").write_text(text)
        document = read_yaml(tmp_path / "c.yaml")
        for assignment in assignments:
            document.set(assignment)
        return document.validate(Config)

    return load


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    (tmp_path / "t").write_bytes(f"name: Müller{end}µ: 1{end}".encode(encoding))
    assert read_text(tmp_path / "t") == "name: Müller\nµ: 1\n"


def test_large_and_binary_files_are_not_text(tmp_path):
    (tmp_path / "large").write_bytes(b"#" * (2**20 + 1))
    (tmp_path / "binary").write_bytes(b"ab\0\0\0\0cd")
    with pytest.raises(InputError, match="larger than the 1 MB"):
        read_text(tmp_path / "large")
    with pytest.raises(InputError, match="binary"):
        read_text(tmp_path / "binary")


def test_paths_allow_for_home_case_and_backslashes(tmp_path, monkeypatch):
    file = tmp_path / "My Scans" / "Sino.S"
    file.parent.mkdir()
    file.touch()
    monkeypatch.setenv("HOME", str(tmp_path))
    assert resolve_path("~/My Scans/Sino.S").samefile(file)
    assert resolve_path("my scans\\sino.s", tmp_path).samefile(file)
    with pytest.raises(InputError, match=r"did you mean Sino\.S"):
        resolve_path("My Scans/Sinno.S", tmp_path)


def test_a_missing_extra_gives_the_command():
    with pytest.raises(InputError, match=r'pip install "\.\[dicom\]"'):
        import_extra("sdprecon.absent", "dicom", Path("ct"))


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e-4", 1e-4), ("6.8e6", 6.8e6), ("1/35", 1 / 35), ("0,125", 0.125), ("010", 10), ("'2'", 2)],
)
def test_numbers_as_typed(load, text, value):
    assert load(f"beta:\t{text}").beta == value


def test_tabs_merges_and_whole_floats(load):
    config = load("rows:\n\t12: &row\n\t\tsubsets: 1e3\n\t24:\n\t\t<<: *row\n\t\talgorithm: bsrem")
    assert config.rows == {12: Stage(subsets=1000), 24: Stage(algorithm="bsrem", subsets=1000)}


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nBeta: 1", "line 2: Beta: unknown key; did you mean beta"),
        ("stages:\n- subsets: 1\n- subset: 2", "line 3: stages.1.subset: .*did you mean subsets"),
        ("rows:\n  12:\n    subsets: 1\n    algoritm: osem", "line 4: .*did you mean algorithm"),
        ("either:\n  fwhm: 3", "line 2: either.fwhm: .*did you mean fwhm_mm"),
        ("either:\n  fwhm_mm: -3", "line 2: either.fwhm_mm: must be greater than 0"),
        ("stages: [{subsets: 1, algorithm: bsrm}]", "did you mean bsrem"),
        ("stages:\n- algorithm: osem", "line 2: stages.0.subsets: this is required"),
        ("stages: [{subsets: 1.5}]", "whole number"),
        ("step: atuo", "expected a number or 'auto', not 'atuo'; did you mean auto"),
        ("reference: papr", "neither none nor paper nor a file .*did you mean paper"),
        ("file: absent.npy", "absent.npy: no such file"),
        ("beta: yes", "expected a number"),
        ("beta: .nan", "finite"),
        ("beta: 1e999", "finite"),
        ("beta: 1/0", "finite"),
        ("beta: 1,000", "write 1000 or 1.000"),
        ("sizes: [1,5, 2]", "decimal comma"),
        ("beta: 1\nbeta: 2", "line 2: duplicate key beta; it is also on line 1"),
        ("either:\n  subsets: 1\n\talgorithm: osem", "line 3: indented by a tab"),
        ("beta: 1\n---\nbeta: 2", "second YAML document"),
        ("beta: !!python/name:math.pi", "tag"),
        ("beta: &a [*a]", "no finished anchor"),
        ("beta: [1", "not valid YAML"),
        ("# nothing", "is empty"),
        pytest.param(BOMB, "once aliases are expanded", id="aliases"),
        pytest.param("beta: " + "[" * 200, "levels deep", id="nesting"),
    ],
)
def test_mistakes_are_named(load, text, message):
    with pytest.raises(InputError, match=f"c.yaml.*{message}"):
        load(text)


def test_set_changes_one_value_even_behind_an_alias(load):
    config = load("stages: [&s {subsets: 1}, *s]", "stages.1.subsets=24", "rows.12.subsets=3")
    assert [stage.subsets for stage in config.stages] == [1, 24]
    assert config.rows[12].subsets == 3


@pytest.mark.parametrize(
    ("assignment", "message"),
    [("beta=x", "--set: beta: expected a number"), ("beta", "KEY=VALUE"), ("sizes.2=1", "no item")],
)
def test_mistakes_in_set_are_named(load, assignment, message):
    with pytest.raises(InputError, match=message):
        load("beta: 1\nsizes: [1, 2]", assignment)


def test_assigned_values_name_their_flag():
    document = Document.from_values({"step": 1})
    document.assign(("step",), -1, origin="--step")
    with pytest.raises(InputError, match=r"^--step: step: must be greater"):
        document.validate(Config)


def test_paths_are_relative_to_where_they_were_written(load, tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    (tmp_path / "a").touch()
    (tmp_path / "work" / "a").touch()
    monkeypatch.chdir(tmp_path / "work")
    config = load("file: a", "reference=a")
    assert (config.file, config.reference) == (tmp_path / "a", tmp_path / "work" / "a")


WORDS = st.text() | st.sampled_from(["1e5", "123e45", "No", "010", "", "a\tb", "a\xa0b", "12"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | WORDS,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(WORDS, inner, max_size=4),
)


@given(st.dictionaries(WORDS, VALUES, min_size=1))
def test_dumped_values_come_back(values):
    assert parse(dump(values), "dumped")[0] == values
