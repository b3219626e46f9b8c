"""The rules of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "sdprecon"
LAYERS = [
    {"errors", "version"},
    {"machine"},
    {"geometry"},
    {"projection"},
    {"model"},
    {"solvers"},
    {"simulation", "evaluation", "formats"},
    {"workflow"},
    {"api"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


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


def test_imports_point_only_to_earlier_layers():
    found = {
        str(name): wrong_imports(Path(name.parts[0]).stem, (PACKAGE / name).read_text())
        for name in (path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
    }
    assert found
    assert {name: wrong for name, wrong in found.items() if wrong} == {}


@pytest.mark.parametrize(
    ("source", "wrong"),
    [
        ("from sdprecon.model.prior import PriorSettings", set()),
        ("from sdprecon import simulation", {"simulation"}),
        ("def f():\n    import sdprecon.workflow.runs", {"workflow"}),
        ("import sdprecon", {"__init__"}),
    ],
)
def test_the_check_sees_every_form_of_import(source, wrong):
    assert wrong_imports("formats", source) == wrong


def test_solvers_neither_print_nor_open_files():
    for path in (PACKAGE / "solvers").glob("*.py"):
        source = path.read_text()
        names = {node.id for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name)}
        names |= {name.partition(".")[0] for name in imports(source)}
        assert not names & {"print", "open", "pathlib", "os", "sys", "logging", "tqdm"}, path.name
