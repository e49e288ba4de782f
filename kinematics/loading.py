"""Finds and loads models."""

import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path

from numpy.typing import ArrayLike

from ulna.common.errors import InputError, choose_from, located
from ulna.common.markup import as_declared
from ulna.common.text import code_page_notes, decode_text, read_bytes
from ulna.kinematics.formats import dh, landmarks
from ulna.kinematics.formats.estimates import WARNING
from ulna.kinematics.formats.joint_limits import with_hint
from ulna.kinematics.formats.srdf import with_one_beside, with_srdf
from ulna.kinematics.model import Model

MAX_BYTES = 16 << 20
_SHIPPED = Path(__file__).with_name("models")


def shipped_models() -> list[str]:
    """The names that `load_model` takes in place of a path."""
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def load_model(
    source: str | PathLike[str],
    base: str | None = None,
    tip: str | None = None,
    *,
    shoulder: str | int | None = None,
    elbow: str | int | None = None,
    wrist: str | int | None = None,
    reference: ArrayLike | None = None,
    args: Mapping[str, str | float | bool] | None = None,
    folder: str | PathLike[str] = "",
    srdf: str | PathLike[str] | bool | None = None,
    locked: Mapping[str, float] | None = None,
    visuals: str | PathLike[str] | None = None,
    joint_limits: str | PathLike[str] | bool | None = None,
    other_arms: Sequence[str] = (),
) -> Model:
    """Load a shipped model by name, or a DH (TOML), URDF, xacro or MJCF file.

    base, tip: the links at the two ends of the chain, where they are not obvious. In MJCF they
        are bodies or sites.
    shoulder, elbow, wrist: a link, a joint or a joint's number, in place of the ones found.
    reference: the direction from which the arm angle is measured; by default the base's z.
    args: a xacro file's arguments.
    folder: where a relative path starts; by default the working directory.
    srdf: the file of link pairs not to watch; by default one beside the URDF; False for none.
    locked: the positions of the joints that are off the chain; by default zero.
    visuals: a URDF, xacro or MJCF file of the same arm, from which it takes its looks.
    joint_limits: a MoveIt `joint_limits.yaml`, whose limits narrow the model's and replace assumed
        ones. By default none is read, but a note names one that lies near; False for no such note.
    other_arms: the first link of each limb of the file that has a model of its own, and is left
        out of this one.
    """
    path = _find(source, Path(folder))
    limits = _named_file(joint_limits, Path(folder), "joint_limits", "a joint_limits.yaml")
    visuals_args = args if str(visuals).lower().endswith(".xacro") else None
    if visuals_args and path.suffix.lower() != ".xacro":
        args = None
    with located(file=path):
        data = read_bytes(path, MAX_BYTES)
        suffix = path.suffix.lower()
        if suffix in (".urdf", ".xacro", ".xml") or decode_text(data).lstrip().startswith("<"):
            from ulna.kinematics.formats import urdf

            with code_page_notes(as_declared(data)) as guessed:
                model = urdf.read(data, path, base, tip, args or {}, locked, limits, other_arms)
            if srdf is None or srdf is True:
                model = with_one_beside(model, path)
        else:
            given = {"base": base, "tip": tip, "args": args, "locked": locked}
            for key, value in (given | {"other_arms": other_arms}).items():
                if value:
                    raise InputError("is only for URDF, xacro and MJCF", "Remove it.", key=key)
            text = unicodedata.normalize("NFC", decode_text(data))
            with code_page_notes(data) as guessed:
                model = dh.read(text, path.stem, limits)
        model = replace(model, notes=(*model.notes, *(WARNING + note for note in guessed)))
        model = landmarks.with_landmarks(model, shoulder=shoulder, elbow=elbow, wrist=wrist)
    if pairs := _named_file(srdf, Path(folder), "srdf", "an SRDF file"):
        model = with_srdf(model, pairs, args or {})
    if joint_limits is None:
        model = with_hint(model, path)
    if visuals is not None:
        model = load_visuals(model, visuals, visuals_args, folder)
    return model if reference is None else landmarks.with_reference(model, reference)


def load_visuals(
    model: Model,
    source: str | PathLike[str],
    args: Mapping[str, str | float | bool] | None = None,
    folder: str | PathLike[str] = "",
) -> Model:
    """The model with the looks of another description of its arm, which may be on a rail."""
    from ulna.kinematics.formats.borrowed_visuals import with_visuals

    cure = "Give the path of a URDF, xacro or MJCF file."
    if not isinstance(source, str | PathLike) or not (path := _existing(source, Path(folder))):
        raise InputError(f"there is no file '{str(source)[:300]}'", cure, key="visuals")
    with located(file=path):
        if path.suffix.lower() in (".stl", ".obj", ".dae"):
            raise InputError("is one mesh, not a description of the whole arm", cure)
        if not decode_text(data := read_bytes(path, MAX_BYTES)).lstrip().startswith("<"):
            raise InputError("is no robot description", cure)
        return with_visuals(model, data, path, args or {})


def model_warnings(model: Model) -> list[str]:
    """The notes that say that its file may have been misread."""
    notes = [note.removeprefix(WARNING) for note in model.notes if note.startswith(WARNING)]
    return [f"{model.name}: {note}" for note in notes]


def _find(source: str | PathLike[str], folder: Path) -> Path:
    if not isinstance(source, str | PathLike):
        raise InputError(f"{source!r:.60} is not a model", "Give a name or a path.")
    if isinstance(source, str):
        name = "".join(c for c in source.lower() if c not in " -_")
        if name in shipped_models():
            return _SHIPPED / f"{name}.toml"
        if source.lower().startswith(("http://", "https://", "ftp://")):
            raise InputError("Ulna fetches nothing", "Download it and give its path.", file=source)
    if path := _existing(source, folder):
        return path
    cure = "Give the path of a DH, URDF, xacro or MJCF file, or a shipped model. "
    cure += choose_from(str(source), shipped_models())
    raise InputError(f"there is no model '{str(folder / source)[:300]}'", cure)


def _named_file(source: object, folder: Path, key: str, what: str) -> Path | None:
    """The file that an option names, if it does. Only an SRDF is used without being named."""
    if source is None or source is False or (source is True and key == "srdf"):
        return None
    if not isinstance(source, str | PathLike) or not (path := _existing(source, folder)):
        cure = f"Give the path of {what}, or false for none."
        raise InputError(f"there is no file '{str(source)[:300]}'", cure, key=key)
    return path


def _existing(source: str | PathLike[str], folder: Path) -> Path | None:
    with suppress(OSError, RuntimeError):
        for spelling in (str(source), str(source).replace("\\", "/")):
            if (path := folder / Path(spelling).expanduser()).exists():
                return path
    return None
