"""The rules of docs/architecture.md."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "sdprecon"
TABLE = (ROOT / "docs" / "architecture.md").read_text().partition("## Data")[0]
LISTED = re.findall(r"^\| `(\w+)(?:\.py)?` \|", TABLE, re.M)
RANK = {name: n for n, name in enumerate(["errors", "version", *LISTED, "__main__"])}
RANK["__init__"] = RANK["api"] + 0.5


def imports(source):
    """Every dotted name that a module imports, in functions and for type checking too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def wrong_imports(own, source):
    parts = ([*name.split("."), "__init__"] for name in imports(source))
    used = {name if name in RANK else "__init__" for top, name, *_ in parts if top == "sdprecon"}
    return {name for name in used - {own} if RANK[name] >= RANK[own]}


def modules():
    """Each module's source, by its dotted name."""
    names = {path: ".".join(path.relative_to(ROOT).parts)[:-3] for path in PACKAGE.rglob("*.py")}
    return {name.removesuffix(".__init__"): path.read_text() for path, name in names.items()}


def circle(sources):
    """The modules of one import circle, or None."""
    graph = {
        module: {name if name in sources else name.rpartition(".")[0] for name in imports(source)}
        for module, source in sources.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return None


def test_imports_point_only_up_the_manuals_list():
    found = {
        name: wrong_imports([*name.split("."), "__init__"][1], source)
        for name, source in modules().items()
    }
    assert len(found) > 100
    assert {name: wrong for name, wrong in found.items() if wrong} == {}


def test_no_modules_import_each_other():
    assert circle(modules()) is None


def test_a_circle_is_seen_even_if_only_types_need_it():
    sources = {
        "p.a": "from p.b import thing",
        "p.b": "def f():\n    from p import c",
        "p.c": "if TYPE_CHECKING:\n    import p.a",
    }
    assert circle(sources) == set(sources)


@pytest.mark.parametrize(
    ("source", "wrong"),
    [
        ("from sdprecon.model.prior import PriorSettings", set()),
        ("from sdprecon import config", {"config"}),
        ("def f():\n    import sdprecon.runs.folder", {"runs"}),
        ("import sdprecon", {"__init__"}),
    ],
)
def test_the_check_sees_every_form_of_import(source, wrong):
    assert wrong_imports("formats", source) == wrong


def crowded_folders(package):
    sizes = Counter(path.parent.relative_to(package) for path in package.rglob("[!_]*.py"))
    return {folder.as_posix(): size for folder, size in sizes.items() if size > 16}


def test_no_folder_outgrows_a_glance():
    assert crowded_folders(PACKAGE) == {}


def test_folders_of_one_name_are_counted_apart(tmp_path):
    for parent, size in {"a": 17, "b": 1, "c": 18}.items():
        (folder := tmp_path / parent / "listmode").mkdir(parents=True)
        for n in range(size):
            (folder / f"module{n}.py").touch()
    assert crowded_folders(tmp_path) == {"a/listmode": 17, "c/listmode": 18}


def test_the_folders_of_the_tests_are_named_after_packages():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders - set(LISTED) == {"project"}


def modules_with_io(package):
    found = set()
    for path in package.rglob("*.py"):
        source = path.read_text()
        names = {node.id for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name)}
        names |= {name.partition(".")[0] for name in imports(source)}
        if names & {"print", "open", "pathlib", "os", "sys", "logging", "tqdm"}:
            found.add(path.relative_to(package).as_posix())
    return found


def test_solvers_neither_print_nor_open_files():
    assert modules_with_io(PACKAGE / "solvers") == set()


def test_printing_is_seen_in_a_subpackage(tmp_path):
    (tmp_path / "auto").mkdir()
    (tmp_path / "auto" / "solver.py").write_text("print(1)")
    assert modules_with_io(tmp_path) == {"auto/solver.py"}
