"""Recognises a PETSIRD file, and tells its version by the schema that it carries.

A file states no version number, and the format is a draft that changes between releases. So the
schema is compared, by the start of its SHA-256, with those that the petsird package has written.
"""

import hashlib
from pathlib import Path

from sdprecon.errors import InputError

MAGIC = b"yardl"
VERSION = "0.12"
SCHEMAS = {
    "d154c83dce669d7c": VERSION,
    "5a76b764eabb753d": "0.11",
    "9783b302ea8af931": "0.10",
    "a4f2077529e932bb": "0.9 (or 0.8, which has the same format)",
    "1a0d24bdc1dcb0ea": "0.7",
    "3147f1625fb2f840": "0.6 (or 0.7.0, which has the same format)",
    "46717d28d6f44f94": "0.5",
    "28d35047ffd1dc46": "0.4",
    "73f3dbe27ea95a03": "0.3",
    "385891bc93061b19": "0.2",
}


def is_petsird(path: Path) -> bool:
    """Tell whether a file begins as all of yardl's binary formats do, of which PETSIRD is one."""
    try:
        if not path.is_file():  # Opening a pipe could wait for ever.
            return False
        with path.open("rb") as file:
            return file.read(len(MAGIC)) == MAGIC
    except OSError, ValueError:
        return False


def schema_name(schema: bytes) -> str | None:
    """Give the version that has this schema, or None if no known release has it."""
    return SCHEMAS.get(hashlib.sha256(schema).hexdigest()[:16])


def check_schema(schema: bytes) -> None:
    """Refuse every schema but that of `VERSION`."""
    if (name := schema_name(schema)) == VERSION:
        return
    if not name and not schema.startswith(b'{"protocol":{"name":"PETSIRD"'):
        raise InputError("is a yardl file, but its schema is not PETSIRD's")
    found = f"PETSIRD {name}" if name else "an unknown version of PETSIRD, or is damaged"
    raise InputError(f"is {found}; only {VERSION} is read, so write it again with that version")
