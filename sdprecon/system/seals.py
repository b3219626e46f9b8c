"""Seals a report, plot or config with a checksum of its content, in a comment at its end.

By the seal, --force tells an unchanged file of ours from a user's, wherever it has been moved, and
no list has to lie beside it.
"""

import re
import zlib
from pathlib import Path

_WORDS = b"Written by sdprecon; seal 1, "
_MOST_BYTES = 2**30
_PNG_END = 12  # the length of the closing chunk, before which a comment must stand
_HTML = b"<!-- %s -->\n"
_COMMENTS = {".html": _HTML, ".htm": _HTML, ".yaml": b"# %s\n", ".yml": b"# %s\n"}

# Release 0.1.0 sealed nothing. Its reports and tuned configs are known by their first lines.
_UNSEALED = re.compile(
    rb"<!DOCTYPE html>\n(?:<[^\n]*\n){5}<title>sdprecon report</title>\n.*</html>\n?"
    rb"|# [\w-]+, tuned for the objective after \d+ iterations\.\n[^#]*",
    re.DOTALL,
)


def can_seal(path: Path) -> bool:
    """Tell whether the format that the name's ending gives has room for a seal."""
    return path.suffix.lower() in (".png", *_COMMENTS)


def sealed(path: Path, content: bytes) -> bytes:
    """Return the content of the file `path` with its seal, which readers of the format skip."""
    words, suffix = _WORDS + b"%08x" % zlib.crc32(content), path.suffix.lower()
    if suffix != ".png":
        return content + _COMMENTS[suffix] % words
    text = b"Comment\0" + words
    chunk = len(text).to_bytes(4) + b"tEXt" + text + zlib.crc32(b"tEXt" + text).to_bytes(4)
    return content[:-_PNG_END] + chunk + content[-_PNG_END:]


def is_ours(path: Path) -> bool:
    """Tell whether a file of at most 1 GiB is just as sdprecon wrote it. A link never is."""
    if path.is_symlink() or not path.is_file() or path.stat().st_size > _MOST_BYTES:
        return False
    stored = path.read_bytes()
    if _WORDS not in stored:
        return _UNSEALED.fullmatch(stored) is not None
    end = len(stored) - (_PNG_END if path.suffix.lower() == ".png" else 0)
    content = stored[: end - len(sealed(path, b""))] + stored[end:]
    return sealed(path, content) == stored
