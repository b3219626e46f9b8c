"""The configs that come with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def bundled_configs() -> dict[str, Path]:
    """Give the path of each bundled config by its file name, such as brain_high.yaml.

    A wheel has them inside the package, and a checkout has them in `configs` beside it.
    """
    inside = _PACKAGE / "configs"
    folder = inside if inside.is_dir() else _PACKAGE.parent / "configs"
    return {path.name: path for path in sorted(folder.glob("*.yaml"))}


def summary(path: Path) -> str:
    """Give a bundled config's description, which is the comment on its first line."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
