"""Reading text files as people save them, and TOML or JSON documents from them."""

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from netdmpc._problems import Invalid, Key, dotted
from netdmpc.project._limits import MAX_FILE_BYTES, MAX_NESTING

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Bytes that are not UTF-8 are kept as lone surrogates: in a comment or a title they do no harm.
UNDECODED = re.compile("[\ud800-\udfff]")


def check_file(path: Path) -> None:
    try:
        if not path.is_file():
            raise Invalid("is not a regular file" if path.exists() else "no such file")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise Invalid(f"is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    except (OSError, ValueError) as error:
        raise Invalid(f"cannot be read: {error}") from None


def read_text(path: Path) -> str:
    check_file(path)
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise Invalid(f"cannot be read: {error.strerror}") from None
    encoding = next((name for mark, name in MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding, "surrogateescape")
    except UnicodeDecodeError:
        raise Invalid(f"is not valid {encoding.upper()} text; save it as UTF-8") from None
    if "\0" in text.rstrip("\0"):
        raise Invalid("is not a text file")
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_document(path: Path) -> dict[str, Any]:
    """A TOML or JSON file's top-level table."""
    text = read_text(path)
    is_json = path.suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        document = json.loads(text, object_pairs_hook=_unique) if is_json else tomllib.loads(text)
    except RecursionError:
        raise Invalid(f"is nested deeper than the limit of {MAX_NESTING}") from None
    except ValueError as error:
        hint = "; infinity is written inf" if re.search(r"\b(Inf|INF)", text) and not is_json else ""
        raise Invalid(f"is not valid {'JSON' if is_json else 'TOML'}: {error}{hint}") from None
    if not isinstance(document, dict):
        raise Invalid("must hold one table of keys")
    _check_contents(document, ())
    return document


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = {}
    for key, value in pairs:
        if key in table:
            raise Invalid(f"the key {key!r} appears twice in one object")
        table[key] = value
    return table


def _check_contents(value: Any, key: Key) -> None:
    if len(key) > MAX_NESTING:
        raise Invalid(f"{dotted(key[:4])}: is nested deeper than the limit of {MAX_NESTING}")
    if isinstance(value, str) and UNDECODED.search(value):
        # These may hold a password.
        value = "its value" if key[-1:] in (("endpoint",), ("security",)) else value
        shown = UNDECODED.sub("?", f"{dotted(key)}: {value}" if key else value)
        raise Invalid(f"{shown} is not UTF-8, and a code page cannot be guessed; save the file as UTF-8")
    if isinstance(value, dict):
        for name, item in value.items():
            _check_contents(name, key)
            _check_contents(item, (*key, name))
    elif isinstance(value, list) and not {float, int}.issuperset(map(type, value)):
        for index, item in enumerate(value):
            if isinstance(item, dict | list | str):
                _check_contents(item, (*key, index))
