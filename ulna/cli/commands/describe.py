"""`ulna describe`: what Ulna understood of a model file."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ulna.cli.commands import option
from ulna.common.errors import InputError, printable

if TYPE_CHECKING:
    from ulna.kinematics.model import Model

Base = Annotated[str | None, option("Where the chain starts.", "LINK")]
Tip = Annotated[str | None, option("Where the chain ends.", "LINK")]
JointLimits = Annotated[str | None, option("A MoveIt joint_limits.yaml.", "FILE")]
_Link = Annotated[str | None, option("A link or a joint to use for it.", "LINK")]


def describe(
    model: Annotated[
        str | None, typer.Argument(help="A shipped model, or a DH, URDF, xacro or MJCF file.")
    ] = None,
    base: Base = None,
    tip: Tip = None,
    shoulder: _Link = None,
    elbow: _Link = None,
    wrist: _Link = None,
    arg: Annotated[list[str] | None, option("A xacro argument.", "NAME=VALUE")] = None,
    srdf: Annotated[str | None, option("The link pairs not to watch.", "FILE")] = None,
    lock: Annotated[
        list[str] | None, option("Where a joint off the chain is held.", "JOINT=VALUE")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the model, in SI units.")] = False,
    as_urdf: Annotated[bool, typer.Option("--urdf", help="Print the model as URDF.")] = False,
    meshes: Annotated[
        Path | None, option("With --urdf: where to write hulls as STL.", "FOLDER")
    ] = None,
    joint_limits: JointLimits = None,
) -> None:
    """Show a model's joints, limits and assumptions. With none, list the shipped models."""
    from ulna.kinematics.export import to_urdf
    from ulna.kinematics.loading import load_model, shipped_models
    from ulna.kinematics.storage import model_to_dict

    if as_json and as_urdf:
        raise InputError("--json and --urdf are both given", "Keep one of them.")
    if meshes and not as_urdf:
        raise InputError("is only for --urdf", "Add that, or remove it.", key="--meshes")
    if model is None:
        print(json.dumps(shipped_models()) if as_json else "\n".join(shipped_models()))
        return
    args, locked = (
        dict(_argument(text, "--arg") for text in arg or ()),
        dict(map(_position, lock or ())),
    )
    arm = load_model(
        model,
        base,
        tip,
        shoulder=shoulder,
        elbow=elbow,
        wrist=wrist,
        args=args,
        srdf=srdf,
        locked=locked,
        joint_limits=joint_limits,
    )
    if as_json:
        print(json.dumps(model_to_dict(arm)))
    else:
        print(
            to_urdf(arm, meshes=meshes).rstrip() if as_urdf else printable("\n".join(_lines(arm)))
        )


def _argument(text: str, key: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"'{text[:60]}' has no value", "Write NAME=VALUE.", key=key)
    return name.removesuffix(":"), value


def _position(text: str) -> tuple[str, float]:
    name, value = _argument(text, "--lock")
    try:
        return name, float(value)
    except ValueError:
        cure = "Give a number, in radians or metres."
        raise InputError(f"cannot read '{value[:60]}'", cure, key="--lock") from None


def _lines(model: "Model") -> list[str]:
    from ulna.common.poses import rpy_of

    home = model.home or (0.0,) * model.n
    joints = [["joint", "type", "unit", "lower", "upper", "home", "/s", "/s^2", "/s^3", "effort"]]
    for joint, rest in zip(model.joints, home, strict=True):
        kind = "revolute" if math.isfinite(joint.lower) else "continuous"
        kind, unit, k = ("prismatic", "m", 1) if joint.prismatic else (kind, "deg", 180 / math.pi)
        values = joint.lower, joint.upper, rest, joint.velocity, joint.acceleration, joint.jerk
        joints.append([joint.name, kind, unit, *(_number(k * v) for v in values)])
        joints[-1].append(_number(joint.effort))
    links = [["link", "moved by", "kg", "shapes", "stand off (mm)", "meshes"]]
    for link in model.links:
        driver = model.joints[link.joint].name if link.joint >= 0 else "-"
        if (link.multiplier, link.offset) != (1, 0):
            driver = f"{link.multiplier:g} * {driver} + {link.offset:g}"
        error = max((shape.error for shape in link.shapes), default=0.0)
        shapes = str(len(link.shapes)), f"{1e3 * error:.1f}" if error else "-"
        links.append([link.name, driver, _number(link.mass), *shapes, str(len(link.meshes))])
    places = [["at home", "on link", "x (m)", "y (m)", "z (m)"]]
    for name in ("shoulder", "elbow", "wrist", "tip"):
        position = model.fk(home, name)[:3, 3]
        places.append([name, model.links[model.frame(name).link].name, *map(_number, position)])
    rpy = ", ".join(_number(math.degrees(angle)) for angle in rpy_of(model.fk(home)))
    return [
        f"{model.name}: {model.n} joints, {max(model.n - 6, 0)} spare",
        *_table(joints, 3),
        *_table(links, 2),
        *_table(places, 2),
        "",
        f"Tip rpy at home: {rpy} deg",
        f"Floor: {'none' if model.floor is None else f'z = {model.floor:g} m'}",
        f"Frames: {', '.join(model.frames)}",
        *model.notes,
        "",
        *_pairs(model),
    ]


def _pairs(model: "Model") -> list[str]:
    from ulna.collision.geometry import nearest_pair, part_name

    reasons: dict[str, dict[str, list[str]]] = {}
    for a, b, why in model.unwatched_pairs:
        reasons.setdefault(why, {}).setdefault(a, []).append(b)
    watched, left_out = model.geometry["pairs"], len(model.unwatched_pairs)
    lines = [f"Self-collision: {watched} pairs are watched, and {left_out} are left out."]
    for why, parts in reasons.items():
        lines += [f"  {why}", *(f"    {a} with {', '.join(others)}" for a, others in parts.items())]
    home = model.placed(model.home or [0.0] * model.n)["link"]
    if (pair := nearest_pair(model.geometry, home, 0.0)[1]) >= 0:
        a, b = (part_name(model.geometry, part) for part in model.geometry["pair"][pair])
        lines.append(f"At home, {a} touches {b}: give the arm a start where it does not.")
    return lines


def _number(value: Any) -> str:
    return f"{round(float(value), 4) + 0.0:.6g}" if math.isfinite(value) else "-"


def _table(rows: list[list[str]], text_columns: int) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligns = "<" * text_columns + ">" * len(widths)
    return ["", *("  ".join(map("{:{}{}}".format, row, aligns, widths)) for row in rows)]
