"""Writing a file all at once."""

import secrets
from pathlib import Path


def replace_file(path: Path, data: bytes) -> None:
    """A crash, a full disk or a second writer leaves one version of the file whole."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        partial.write_bytes(data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
