"""Finds the folder in which compiled kernels, references and digests are kept between runs."""

import os
import tempfile
from pathlib import Path

import platformdirs


def cache_folder(name: str) -> Path | None:
    """Return a writable cache folder called `name`, making it if needed, or None if there is none.

    Home folders on clusters are often read-only, so three places are tried in turn: the folder in
    SDPRECON_CACHE, the user's usual cache folder, and a folder that this user owns in the system's
    temporary folder.
    """
    user = os.getuid() if hasattr(os, "getuid") else 0
    asked = os.environ.get("SDPRECON_CACHE")
    for root in (asked and Path(asked).absolute(), platformdirs.user_cache_dir("sdprecon")):
        if root and Path(root).is_absolute() and _writable(Path(root) / name):
            return Path(root) / name
    try:
        spare = Path(tempfile.gettempdir()) / f"sdprecon-{user}"
        spare.mkdir(mode=0o700, exist_ok=True)
    except OSError:
        return None
    # Cached kernels are executed, so a folder that someone else made is not trusted.
    if spare.lstat().st_uid == user and _writable(spare / name):
        return spare / name
    return None


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
