"""The errors that users see. The command line prints them without a traceback."""

import difflib
from collections.abc import Iterable
from os import PathLike


class UlnaError(Exception):
    """Something failed for a reason that the user can act on."""


class InputError(UlnaError, ValueError):
    """Bad input, refused before it could move anything.

    Its text joins the `file`, the `key`, the `problem` and the `cure`.
    """

    def __init__(
        self, problem: str, cure: str = "", *, key: str = "", file: str | PathLike[str] = ""
    ) -> None:
        super().__init__(problem)
        self.problem = problem
        self.cure = cure
        self.key = key
        self.file = str(file)

    def __str__(self) -> str:
        text = ": ".join(part for part in (self.file, self.key, self.problem) if part)
        return printable(f"{text}. {self.cure}" if self.cure else text)


class located:
    """Prefix `key` to any InputError raised inside, unless it already names its own file."""

    def __init__(self, key: str = "", file: str | PathLike[str] = "") -> None:
        self._key, self._file = key, file

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, InputError) and not error.file:
            joint = "." if self._key and error.key and not error.key.startswith("[") else ""
            error.key = self._key + joint + error.key
            error.file = str(self._file)


def choose_from(word: str, known: Iterable[str]) -> str:
    """The cure for a name that does not exist: the likeliest one meant, and those that do."""
    names = list(known)
    if not names:
        return "There are none to choose from."
    close = difflib.get_close_matches(word[:80].lower(), names, n=1)
    guess = f"Did you mean '{close[0]}'? " if close else ""
    return f"{guess}Choose from: {', '.join(names[:40])}{', ...' if len(names) > 40 else ''}."


def printable(text: str) -> str:
    """Escape control characters, so that quoted input cannot drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
