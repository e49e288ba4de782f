"""A step's `trajectory`: timed joint samples, from a list, a CSV file, an export or a capture."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from ulna.common.errors import InputError, located, printable
from ulna.common.poses import Array
from ulna.common.schema import MAX_MAGNITUDE, Angle, Positive, Spec, Units
from ulna.master.scenario.arms import CellArm, beside, check_range
from ulna.master.scenario.recordings import read_recording
from ulna.planning.files.joints import Wanted
from ulna.planning.files.table import MAX_ROWS

_LONGEST = 3600.0  # s
_PAST_LIMIT = 5e-4  # rad: a measured joint may be this far beyond its limit
_SQUEEZE = 0.01  # m beyond an object that the fingers are sent, where they were holding it


class Trajectory(Spec, frozen=True):
    file: str | None = None
    samples: Any = None  # rows of t and the joints, and perhaps a gripper's width for each arm
    start: float | None = None  # the part to replay, in its own times
    end: float | None = None
    source: str | tuple[str, ...] = ()  # the file's name for the arm, or for each of a group's
    measured: bool = False  # the measured joints, even if the file has the commanded ones
    gripper: bool = True
    grip_force: Positive = 40.0
    smoothing: Annotated[Angle, Meta(ge=0, le=0.2)] = 1e-4  # how far a sample may be moved
    lead_in: Annotated[float, Meta(gt=0, le=600)] | None = None  # s

    def __post_init__(self) -> None:
        if (self.file is None) == (self.samples is None):
            raise InputError("needs a file or samples", "Give one of the two.")
        if self.file is None and (self.source or self.measured):
            key = "source" if self.source else "measured"
            raise InputError("goes with a file", "Remove it.", key=key)

    def read(
        self, prismatic: Mapping[str, Sequence[bool]], folder: Path, units: Units
    ) -> tuple[Array, list[str]]:
        """The samples from `start` to `end` in SI units, and warnings. A missing width is nan."""
        sources = (self.source,) if isinstance(self.source, str) else self.source
        if sources and len(sources) != len(prismatic):
            cure = f"Give {len(prismatic)}, one for each arm."
            raise InputError(f"has {len(sources)} names", cure, key="source")
        wanted = Wanted(prismatic, sources, self.measured, self.gripper)
        start, end = self.start, self.end
        span = -math.inf if start is None else start, math.inf if end is None else end
        if self.file is None:
            with located("samples"):
                return _checked(_given(self.samples, wanted, units), None, span), []
        file = beside(folder, self.file)
        try:
            with located(file=file):
                columns, lines, notes = read_recording(file, wanted, units, span)
                samples = _checked(_stacked(columns, wanted), lines, span)
        except InputError as error:
            raise InputError(str(error), key="file") from None
        return samples, [printable(f"{file.name}: {note}") for note in notes]


class Recording(Trajectory, frozen=True, kw_only=True):
    """A trajectory whose samples have been read and checked. Each arm has a column of widths."""

    warnings: tuple[str, ...] = ()

    def as_sent(self) -> Trajectory:
        """As a client would send it."""
        return Trajectory(samples=self.samples.tolist(), **_settings(self))


def _settings(given: Trajectory) -> dict[str, Any]:
    return {key: getattr(given, key) for key in ("grip_force", "smoothing", "lead_in")}


def with_samples(
    given: Trajectory, members: Sequence[CellArm], folder: Path | None, units: Units
) -> Recording:
    """Read it, and check it against the arms' joint ranges and their grippers."""
    if given.file is not None and folder is None:
        cure = "Send the samples, as Client.trajectory does."
        raise InputError("is not read for a client", cure, key="file")
    prismatic = {member.arm.name: member.arm.model.prismatic for member in members}
    samples, notes = given.read(prismatic, folder or Path(), units)
    t, first = samples[:, 0], 1
    for member, widths in zip(members, samples[:, -len(members) :].T, strict=True):
        model, gripper = member.arm.model, member.spec.gripper
        q, first = samples[:, first : first + model.n], first + model.n
        outside = np.maximum(model.lower - q, q - model.upper).max(axis=1) > _PAST_LIMIT
        try:
            check_range(model, q[outside.argmax()], units, _PAST_LIMIT)
        except InputError as error:
            place = f"{given.file or 'the sample'} at t = {t[outside.argmax()]:g} s"
            raise InputError(f"{place}: {error}") from None
        q[:] = q.clip(model.lower, model.upper)
        if gripper is None and not np.isnan(widths).all():
            notes.append(f"{member.arm.name} has no gripper, so the recorded one is left out.")
            widths[:] = math.nan
        elif gripper and ((widths > 1.5 * gripper.stroke) | (widths < -1e-3)).any():
            problem = f"has gripper widths from {np.nanmin(widths):g} to {np.nanmax(widths):g} m"
            cure = f"The gripper opens to {gripper.stroke:g} m: check the units."
            raise InputError(problem, cure)
    return Recording(samples=samples, warnings=tuple(notes), **_settings(given))


def _given(rows: Any, wanted: Wanted, units: Units) -> Array:
    n, arms = len(wanted.slides), len(wanted.prismatic)
    cure = f"Give rows of a time and {n} joints, and the gripper's width if it is to move."
    try:
        samples = np.array(rows, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError("is not a table of numbers", cure) from None
    if samples.ndim != 2 or samples.shape[1] - 1 - n not in (0, 1, arms):
        raise InputError(f"has the shape {samples.shape}", cure)
    q = samples[:, 1 : n + 1] * np.where(wanted.slides, units.length, units.angle)
    widths = np.full((len(q), arms), math.nan)
    if wanted.gripper and samples.shape[1] > n + 1:
        widths[:] = samples[:, n + 1 :] * units.length
    for row in np.flatnonzero(~(np.abs(samples[:, : n + 1]) <= MAX_MAGNITUDE).all(axis=1)):
        raise InputError("has a number that is not finite", "Mend it.", key=f"[{row + 1}]")
    return np.column_stack([samples[:, 0], q, widths])


def _stacked(columns: Mapping[str, Array], wanted: Wanted) -> Array:
    joints = [columns[f"q{j + 1}"] for j in range(len(wanted.slides))]
    unknown, widths = np.full(len(columns["t"]), math.nan), []
    for k in range(1, len(wanted.prismatic) + 1):
        width, holding = (columns.get(f"{name}{k}", unknown) for name in ("gripper", "holding"))
        # The fingers stopped on the object. Sent only that far, they would not grip it.
        widths.append(np.where(holding > 0, np.maximum(width - _SQUEEZE, 0.0), width))
    return np.column_stack([columns["t"], *joints, *widths])


def _checked(samples: Array, lines: Sequence[int] | None, span: tuple[float, ...]) -> Array:
    t = samples[:, 0]
    for i in map(int, np.flatnonzero(np.diff(t) < 1e-6) + 1):
        problem = f"its time, {t[i]:.12g} s, is no later than the one before"
        cure = "Sort the rows by time, and remove those that repeat."
        raise InputError(problem, cure, key=f"line {lines[i]}" if lines else f"[{i + 1}]")
    samples = samples[(t >= span[0]) & (t <= span[1])]
    if len(samples) < 2:
        raise InputError("has fewer than two samples", "Give more, or check start and end.")
    if len(samples) > MAX_ROWS:
        raise InputError(f"has more than {MAX_ROWS} samples", "Thin it out, or split it.")
    if (seconds := np.ptp(samples[:, 0])) > _LONGEST:
        cure = "Replay at most an hour. If its times are in ms, head their column t (ms)."
        raise InputError(f"lasts {seconds:.0f} s", cure)
    return samples
