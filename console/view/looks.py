"""Chooses what each arm is drawn with: the user's description, its own visuals, or the default."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ulna.common.errors import InputError
from ulna.console.view.arms import readable
from ulna.kinematics.formats.borrowed_visuals import OtherArm, with_visuals_of
from ulna.kinematics.formats.dh_visuals import with_housings
from ulna.kinematics.formats.estimates import listed
from ulna.kinematics.loading import load_model, load_visuals, model_warnings, shipped_models
from ulna.kinematics.model import Model


def restyled(models: Mapping[str, Model], files: Sequence[Path]) -> dict[str, Model]:
    """Each arm takes its visuals from the last of `files` that describes it.

    A file that describes none of them is refused.
    """
    result = dict(models)
    for path in files:
        refusals = []
        for name, model in result.items():
            try:
                result[name] = load_visuals(model, path)
            except OtherArm as error:
                refusals.append(error)
        if refusals and len(refusals) == len(models):
            raise refusals[0]
    return result


def chosen(
    models: Mapping[str, Model], files: Sequence[Path]
) -> tuple[dict[str, Model], list[str]]:
    """The models as they are drawn, and remarks on whatever could not be used."""
    remarks = []
    try:
        models = restyled(models, files)
    except InputError as error:  # the cell has come back with another arm
        remarks.append(str(error))
    drawn = {name: _drawable(model, remarks) for name, model in models.items()}
    return drawn, [*dict.fromkeys(remarks)]


def _drawable(model: Model, remarks: list[str]) -> Model:
    """The model with the default looks on each link that has no others here."""
    lost = [[mesh.path for mesh in link.meshes if not readable(mesh.path)] for link in model.links]
    remarks += [text for text in model_warnings(model) if "visuals" in text]
    if names := listed(Path(path).name for paths in lost for path in paths):
        folder = Path(next(filter(None, lost))[0]).parent
        remarks.append(
            f"Cannot read {names} in {folder}, so {model.name} has default looks there. "
            "Name a description with --visuals."
        )
    kept = [bool(link.visuals) and not paths for link, paths in zip(model.links, lost, strict=True)]
    if all(kept):
        return model
    default = replace(model, links=tuple(replace(link, visuals=()) for link in model.links))
    default = with_housings(default)
    if model.name in shipped_models():
        default = with_visuals_of(default, load_model(model.name))
    choices = zip(kept, model.links, default.links, strict=True)
    return replace(model, links=tuple(own if k else other for k, own, other in choices))
