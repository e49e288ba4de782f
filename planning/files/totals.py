"""Tells a spreadsheet's rows of totals from its poses. Fields are in lower case."""

import re

import numpy as np

from ulna.common.poses import Array

_LABEL = re.compile(
    r"(?:grand |sub[ -]?)?(?:total[es]?|sum|average|avg|mean|median|std ?dev"
    r"|(?:gesamt|zwischen)?summe|gesamt(?:ergebnis)?|ergebnis|mittelwert|somme|moyenne|suma|somma"
    r"|soma|summa|promedio|totaal|razem|celkem|toplam|итого|всего|сумма|合计|总计|合計|集計|합계)"
    r" ?[.:=]?"
)
_EXTREME = re.compile(r"(min|max)(?:imum)? ?[.:=]?")
_FEWEST = 3  # poses above a total, since a pose may be the sum of two others by chance


def is_labelled(fields: list[str]) -> bool:
    return any(map(_LABEL.fullmatch, fields))


def count_poses(positions: Array, rows: list[list[str]]) -> int:
    """How many rows are poses, before any last rows whose numbers show them to be totals.

    Such a row holds the columns' sums, under any label or none, or their least or greatest values.
    Those two need a matching label as well as the numbers, since a pose may be named "max".
    """
    for count in range(max(len(rows) - 3, _FEWEST), len(rows)):
        below = zip(positions[count:], rows[count:], strict=True)
        if all(_sums_up(positions[:count], *row) for row in below):
            return count
    return len(rows)


def _sums_up(above: Array, position: Array, fields: list[str]) -> bool:
    named = [match[1] for match in map(_EXTREME.fullmatch, fields) if match]
    expected = getattr(above, named[0] if named else "sum")(axis=0)
    # A loop about the origin sums to zero, and may well end there.
    telling = bool(named) or np.abs(expected).max() > 1.5 * np.abs(above).max()
    return telling and bool(np.linalg.norm(position - expected) <= 5e-3 * np.linalg.norm(expected))
