"""A capture in memory. Reading numbers needs NumPy only."""

import os
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from ulna.capture.format import manifest
from ulna.capture.format.manifest import ChannelInfo
from ulna.capture.reading.aligning import align, column_names
from ulna.capture.reading.scanning import Records, Scan
from ulna.capture.reading.tracking import TrackingError, tracking_error
from ulna.common.errors import InputError, UlnaError, choose_from

if TYPE_CHECKING:
    from ulna.kinematics.model import Model


class CaptureWarning(UserWarning):
    """Part of a capture is missing or damaged; the rest has been read."""


class NoSuchColumn(InputError, KeyError):
    pass


class Table(Mapping[str, Any]):
    """`columns` over the times `t`. `table["left.q1"]` is one, and `table["left.q"]` a field's."""

    def __init__(self, t: Any, values: Any, names: list[str], infos: list[ChannelInfo]) -> None:
        self.t = t
        self.columns = ["t", *names]
        self._values = values
        self._index: dict[str, Any] = {name: i for i, name in enumerate(names)}
        for info in infos:
            for field, columns in info.fields.items():
                index = [self._index[f"{info.owner}.{column}"] for column in columns]
                self._index.setdefault(f"{info.owner}.{field}", index)

    def __getitem__(self, name: str) -> Any:
        if name == "t":
            return self.t
        if name not in self._index:
            raise NoSuchColumn(f"there is no column '{name}'", choose_from(str(name), self._index))
        return self._values[:, self._index[name]]

    def __contains__(self, name: object) -> bool:
        return name == "t" or name in self._index

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def to_pandas(self) -> Any:
        """A DataFrame with the columns of the CSV export."""
        try:
            import pandas
        except ImportError:
            raise UlnaError("pandas is not installed. Run: pip install pandas") from None
        return pandas.DataFrame(np.column_stack((self.t, self._values)), columns=self.columns)


class Channel(Table):
    """One channel's records at their own times `t`, with `columns` as in a `Capture`.

    `seq` numbers them as their writer did.
    """

    def __init__(self, info: ChannelInfo, t: Any, records: Records) -> None:
        super().__init__(t, records.rows, info.columns, [info])
        self.seq = records.seqs


class Capture(Table):
    """A run, from `load_capture`: a row for each sample. See docs/captures.md.

    `t` has the times in s, and `columns` the names. `capture["left.q1"]` is one column, and
    `capture["left.q"]` all of a field's, in SI units and the world frame. `channels` has each
    `Channel` by name. `events` and `notes` list the `Event`s and `Note`s, and `warnings` what is
    missing or damaged. `path` is the file, and `manifest` describes its layout.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        scan = Scan(path)
        self.path, self.manifest = scan.path, scan.manifest
        self._attachments = scan.attachments
        records = [Records.join(list(pieces)) for pieces in zip(*scan.blocks(), strict=True)]
        self.channels = {
            info.name: Channel(info, self.manifest.seconds(found.stamps), found)
            for info, found in zip(self.manifest.channels, records, strict=True)
        }
        names = column_names(self.manifest)
        pieces = [(np.empty(0), np.empty((0, len(names)))), *align(self.manifest, [records], names)]
        t, values = map(np.concatenate, zip(*pieces, strict=True))
        super().__init__(t, values, names, list(self.manifest.channels))
        self.events = sorted(scan.events, key=lambda event: event.t)
        self.notes = scan.notes
        self.warnings = scan.warnings

    def __repr__(self) -> str:
        return f"<Capture {self.name}: {len(self.t)} samples of {len(self.columns)} columns>"

    @property
    def name(self) -> str:
        """The scenario's name."""
        return self.manifest.name

    @property
    def arms(self) -> list[str]:
        """The arms' names."""
        return list(self.manifest.arms)

    @property
    def rate(self) -> float:
        """Samples a second."""
        return 1e9 / self.manifest.sample_period

    @property
    def extras(self) -> dict[str, Any]:
        """The cell as it began, in SI units: obstacles, groups, scenery."""
        return self.manifest.extras

    @property
    def scenario(self) -> str:
        """The scenario's text."""
        return self._attachments.get(manifest.SCENARIO_FILE, b"").decode(errors="replace")

    @cached_property
    def models(self) -> "dict[str, Model]":
        """Each arm's model, in the world frame and with its tool."""
        from ulna.kinematics import storage

        try:
            stored = msgspec.json.decode(self._attachments[manifest.MODELS_FILE], type=dict)
        except (KeyError, msgspec.MsgspecError):
            cure = "Use another copy."
            raise InputError("its models are damaged", cure, file=self.path) from None
        return {name: storage.model_from_dict(model) for name, model in stored.items()}

    def tracking_error(self, arm: str | None = None) -> TrackingError:
        """The hand's measured pose minus its desired pose, for that arm or else the first."""
        return tracking_error(self, arm)

    def note(self, kind: str) -> Any:
        """The value of the last note of a kind, such as "summary", or None."""
        return next((note.value for note in reversed(self.notes) if note.kind == kind), None)


def load_capture(path: str | os.PathLike[str]) -> Capture:
    """Read a capture with all its parts. A cut or damaged one opens with a `CaptureWarning`."""
    capture = Capture(path)
    for text in capture.warnings:
        warnings.warn(text, CaptureWarning, stacklevel=2)
    return capture
