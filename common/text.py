"""The one place that reads files that people write."""

import codecs
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from ulna.common.errors import InputError

MAX_BYTES = 4 << 20
MAX_NESTING = 32

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UTF8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}")
_GUESSED = "The file is not UTF-8, so its names were read as Windows-1252. Save it as UTF-8."
_TOML_TEXT = re.compile(
    r'"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"?|\'[^\'\n]*\'?|#.*'
)
_DOTTED_KEY = re.compile(rf"(?:\.[^.=,\n]*){{{MAX_NESTING}}}")


def read_bytes(path: str | PathLike[str], limit: int = MAX_BYTES) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        with open(Path(path), "rb") as stream:
            data = stream.read(limit + 1)
    except IsADirectoryError:
        raise InputError("this is a folder", "Name a file in it.", file=path) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason})", "Check the path.", file=path) from None
    if len(data) > limit:
        raise InputError(f"is larger than {limit >> 20} MiB", "Split or shorten it.", file=path)
    return data


def decode_text(data: bytes, file: str | PathLike[str] = "") -> str:
    """Text with Unix line ends, from UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    for candidate in (encoding,) if encoding else ("utf-8", "cp1252"):
        try:
            text = data.decode(candidate)
        except UnicodeDecodeError as error:
            if candidate.startswith("utf-8") and _UTF8_LETTER.search(data):
                line = data.count(b"\n", 0, error.start) + 1
                cure = "Retype that line, and save the file as UTF-8."
                raise InputError(f"line {line} is in another encoding", cure, file=file) from None
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("is not a text file", "Save it as UTF-8.", file=file)


def is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


@contextmanager
def code_page_notes(data: bytes) -> Iterator[tuple[str, ...]]:
    """A note if `decode_text` must guess the code page. An InputError raised inside gets it too."""
    notes = () if is_utf8(data) or b"\0" in data else (_GUESSED,)
    try:
        yield notes
    except InputError as error:
        error.cure = " ".join((error.cure, *notes)).strip()
        raise


def read_text(path: str | PathLike[str], limit: int = MAX_BYTES) -> str:
    return decode_text(read_bytes(path, limit), path)


def parse_toml(text: str, file: str | PathLike[str] = "") -> dict[str, Any]:
    """Parse TOML, refusing deep nesting before the parser can recurse into it."""
    structure = _TOML_TEXT.sub("", text)
    depth = deepest = 0
    for bracket in re.findall(r"[\[\]{}]", structure):
        depth += 1 if bracket in "[{" else -1
        deepest = max(deepest, depth)
    if deepest > MAX_NESTING or _DOTTED_KEY.search(structure):
        raise InputError(f"is nested more than {MAX_NESTING} deep", "Flatten it.", file=file)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cure = _toml_cure(text, error)
        raise InputError(f"is not valid TOML: {error}", cure, file=file) from None


def _toml_cure(text: str, error: Exception) -> str:
    where = re.search(r"line (\d+)", str(error))
    if not where:
        return "Close every bracket and quotation mark."
    line = text.split("\n")[int(where[1]) - 1].strip()
    if re.search("[\u2018\u2019\u201c\u201d\u2212\u2013\u00a0]", line):
        return f"Retype the typographic quotes, dashes or spaces as plain ones in: {line[:120]}"
    return f"Correct this line: {line[:120]}"
