"""The map of a plan: progress along the path against the arm angle, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ulna.common.errors import InputError

VERSION = 1
NO_POSTURE, FREE, FIRST_CAUSE = range(3)

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Route:
    """A line across a `Map`."""

    progress: Array  # along the path, from 0 to 1
    arm_angle: Array  # rad, at each
    stop: str = ""  # what ended it early
    scheme: str = ""  # of a local route


@dataclass(frozen=True, eq=False)
class Map:
    """Each column is the self-motion that the planned route is on, at one place on the path."""

    # By [progress 0..1, arm angle -pi..pi]: 0 for no posture, 1 if free, and 2 + i for causes[i]
    cells: NDArray[np.uint8]
    causes: tuple[str, ...]  # what blocks a posture, in words
    legs: tuple[Route, ...]  # the planned route; a reconfiguration lies between two
    local: Route | None  # the route of a local scheme, starting from where the arm is
    hand: Array  # the hand's position at even steps of progress
    failure: float | None = None  # the progress at which planning failed

    def followed(self, positions: ArrayLike, arm_angles: ArrayLike) -> Route:
        """The route that a run took, from its hand positions and arm angles, in order.

        Samples off the path, as in the approach, are left out. Progress is told by position
        alone, so a stretch where the hand only turns shows as a jump.
        """
        positions, angles = np.asarray(positions, float), np.asarray(arm_angles, float)
        stride = 1 + len(positions) // 2000
        start, chords = self.hand[:-1], np.diff(self.hand, axis=0)
        squares, count = (chords**2).sum(axis=1) + 1e-18, len(chords)
        progress, kept, at = list[float](), list[float](), 0
        for position, angle in zip(positions[::stride], angles[::stride], strict=True):
            ahead = slice(at, at + count // 6 + 1)
            share = (((position - start[ahead]) * chords[ahead]).sum(1) / squares[ahead]).clip(0, 1)
            off = np.linalg.norm(start[ahead] + share[:, None] * chords[ahead] - position, axis=1)
            k = int(np.argmin(off + 1e-5 * np.arange(len(off))))
            on_path = off[k] < 0.003 + 0.1 * np.sqrt(squares[at + k])
            if on_path and (progress or k < count // 40 + 1):
                progress.append((at + k + share[k]) / count)
                kept.append(angle)
                at += k
        return Route(np.array(progress), np.array(kept))

    def to_dict(self) -> dict[str, Any]:
        """The map as plain data, for JSON."""

        def plain(route: Route) -> dict[str, Any]:
            progress, angle = route.progress.round(5).tolist(), route.arm_angle.round(4).tolist()
            words = {"stop": route.stop, "scheme": route.scheme}
            return {"progress": progress, "arm_angle": angle, **words}

        return {
            "version": VERSION,
            "cells": [column.tobytes().hex() for column in self.cells],
            "causes": list(self.causes),
            "legs": [plain(leg) for leg in self.legs],
            "local": self.local and plain(self.local),
            "hand": self.hand.round(5).tolist(),
            "failure": self.failure,
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Map":
        """The map that `to_dict` gave."""

        def route(item: Mapping[str, Any]) -> Route:
            progress, angle = np.array([item["progress"], item["arm_angle"]], float)
            return Route(progress, angle, str(item["stop"]), str(item.get("scheme", "")))

        try:
            if data["version"] <= VERSION:
                return cls(
                    np.array([list(bytes.fromhex(column)) for column in data["cells"]], np.uint8),
                    tuple(map(str, data["causes"])),
                    tuple(map(route, data["legs"])),
                    data["local"] and route(data["local"]),
                    np.array(data["hand"], float).reshape(-1, 3),
                    data["failure"],
                )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"the stored map is damaged ({error!r})", "Plan again.") from None
        problem = f"the stored map has version {data['version']}; this Ulna reads {VERSION}"
        raise InputError(problem, "Upgrade Ulna.")
