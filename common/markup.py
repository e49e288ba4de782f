"""Reads XML that other people wrote: any encoding, no entities, bounded size and depth."""

import re
from contextlib import suppress
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ulna.common.errors import InputError
from ulna.common.text import decode_text, is_utf8

MAX_DEPTH = 64
MAX_ELEMENTS = 200_000
_DECLARED = re.compile(rb"\s*<\?xml[^>]{0,80}encoding\s*=\s*[\"']([\w.-]+)")
_DECLARATION = re.compile(r"<\?xml\s[^>]{0,200}\?>")
_COMMENT = re.compile(r"<!\[CDATA\[.*?(?:]]>|\Z)|<!--(.*?)(?:-->|\Z)", re.DOTALL)


def as_declared(data: bytes) -> bytes:
    """The document in UTF-8, if it declares another code page and is in it."""
    if (declared := _DECLARED.match(data)) and not is_utf8(data):
        with suppress(LookupError, ValueError):
            return data.decode(declared[1].decode()).encode()
    return data


def xml_text(data: bytes) -> str:
    """The document without its declaration, which editors misplace and leave out of date.

    Comments are emptied but for their line breaks. ROS and MuJoCo allow `--` in one; XML does not.
    """

    def emptied(found: re.Match[str]) -> str:
        return found[0] if found[1] is None else "<!--" + "\n" * found[1].count("\n") + "-->"

    return _COMMENT.sub(emptied, _DECLARATION.sub("", decode_text(as_declared(data)), count=1))


def parse(text: str) -> Element:
    """Prefixes stay part of a tag's name, so an undeclared one is no error."""
    builder, parser = TreeBuilder(), expat.ParserCreate()
    depth = count = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        depth, count = depth + 1, count + 1
        if depth > MAX_DEPTH:
            raise InputError(f"is nested more than {MAX_DEPTH} deep", "Flatten it.")
        if count > MAX_ELEMENTS:
            raise InputError(f"has more than {MAX_ELEMENTS} elements", "Keep only the arm.")
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def refuse(*_: object) -> None:
        raise InputError("has declarations in its DOCTYPE", "Write entities out and remove it.")

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        line = "".join(text.split("\n")[error.lineno - 1 : error.lineno]).strip()[:120]
        cure = f"Correct this line: {line}" if line else "Check that the file is complete."
        raise InputError(f"is not valid XML: {error}", cure) from None
    return builder.close()
