"""The configs that come with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def bundled_configs() -> dict[str, Path]:
    """By file name. A wheel has them inside the package, a checkout beside it."""
    inside = _PACKAGE / "configs"
    folder = inside if inside.is_dir() else _PACKAGE.parent / "configs"
    return {path.name: path for path in sorted(folder.glob("*.yaml"))}


def summary(path: Path) -> str:
    """A bundled config's first line says what it is."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
