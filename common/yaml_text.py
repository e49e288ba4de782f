"""Reads YAML as tables of text, so that no tag builds an object and no number is guessed at."""

from typing import Any

import yaml

from ulna.common.errors import InputError
from ulna.common.text import MAX_NESTING

MAX_KEYS = 100_000  # with those that `<<` merges in


def parse(text: str) -> Any:
    """Dicts, lists and strings. A local tag stays in its value, as in "!degrees 90".

    An alias is the same object as its anchor, and so costs nothing.
    """
    try:
        _check_depth(text)
        return _Reader().plain(yaml.compose(text, yaml.SafeLoader))
    except yaml.YAMLError as error:
        words = (getattr(error, part, None) for part in ("context", "problem"))
        problem, cure = ", ".join(filter(None, words)) or str(error).partition("\n")[0], ""
        if mark := getattr(error, "problem_mark", None):
            line = "".join(text.split("\n")[mark.line : mark.line + 1]).strip()[:120]
            cure = f"Correct line {mark.line + 1}: {line}"
        raise InputError(f"is not valid YAML: {problem:.200}", cure) from None


def _check_depth(text: str) -> None:
    depth = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_NESTING:
            raise InputError(f"is nested more than {MAX_NESTING} deep", "Flatten it.")


class _Reader:
    def __init__(self) -> None:
        self._done: dict[yaml.Node, Any] = {}
        self._keys = 0

    def plain(self, node: Any) -> Any:
        if isinstance(node, yaml.ScalarNode):
            return f"{node.tag} {node.value}" if node.tag.startswith("!") else node.value
        if node is not None and node not in self._done:
            self._done[node] = None  # what an alias inside its own anchor gets
            listed = isinstance(node, yaml.SequenceNode)
            self._done[node] = [*map(self.plain, node.value)] if listed else self._table(node)
        return self._done.get(node)

    def _table(self, node: Any) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in node.value:
            name, where = self.plain(key), f"line {key.start_mark.line + 1}"
            if not isinstance(name, str):
                raise InputError(f"{where} has a key that is no name", "Give it a plain one.")
            if name in table:
                raise InputError(f"{where} gives '{name[:80]}' again", "Keep one of the two.")
            table[name] = self.plain(value)
        merged = table.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise InputError("merges something that is not a table", "Check each <<.")
            table = other | table
            self._keys += len(table) + 1
            if self._keys > MAX_KEYS:
                raise InputError(f"merges more than {MAX_KEYS} keys", "Write them out.")
        return table
