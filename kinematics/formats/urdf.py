"""One serial chain out of a URDF, xacro or MJCF file.

Every other link, on a side branch or another limb too, becomes part of the chain's link that
carries it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ulna.collision.shapes import Hull
from ulna.common import markup
from ulna.common.errors import InputError, located
from ulna.common.schema import decode
from ulna.kinematics.chain import MAX_LINKS
from ulna.kinematics.formats import estimates, joint_limits, landmarks, link_hulls, macros, mjcf
from ulna.kinematics.formats.bodies import Body, MeshFiles
from ulna.kinematics.formats.branches import Branches
from ulna.kinematics.formats.description import Description
from ulna.kinematics.formats.tree import ENDLESS, MOVING, SENSOR, Edge, Tree, number
from ulna.kinematics.formats.urdf_visuals import Visuals
from ulna.kinematics.model import Model
from ulna.kinematics.parts import Frame, Joint, Link

_OWN_FRAMES = ("tip", "flange", *landmarks.LANDMARKS)
_SHORT_LINK = 0.05  # m; a shorter link that has no shape is taken for a mere frame


def read(
    data: bytes,
    path: Path,
    base: str | None,
    tip: str | None,
    args: Mapping[str, Any],
    locked: Mapping[str, float] | None = None,
    limits: Path | None = None,
    other_arms: Sequence[str] = (),
) -> Model:
    file = description(data, path, args)
    tree, notes = Tree(file.robot), file.notes
    base, tip = _ends(tree, base, tip, notes)
    with located("other_arms"):
        firsts = [landmarks.matching(n, list(tree.links)) for n in decode(other_arms, list[str])]
    others = {link for first in firsts for link in tree.limb(first, base, tip)}
    edges = [edge for edge in tree.seen_from(base) if edge.child not in others]
    if others:
        notes.append(f"Left out, as arms of their own: {estimates.listed(firsts)} and beyond.")
        theirs = {edge.name for edge in tree.edges.values() if edge.child in others}
        locked = {name: at for name, at in (locked or {}).items() if name not in theirs}
    chain = _chain(edges, base, tip)
    joints, links = _joints(tree, chain, limits, notes)
    links.insert(0, Link(base, np.eye(4)))

    branches = Branches(tree, edges, chain, locked or {})
    frames, files = branches.frames, MeshFiles(path, file.triangles)
    for i, edge in enumerate(chain, 1):
        links[i] = replace(links[i], parent_T_link=frames[edge.parent].link_T_frame @ edge.before)

    bodies = [Body(files) for _ in links]
    limbs = {name for name, joints in branches.behind.items() if joints and not frames[name].link}
    for name in sorted(
        branches.behind, key=limbs.__contains__
    ):  # limbs get what triangles are left
        with located(f"link '{name[:80]}'"):
            bodies[frames[name].link].add(
                tree.links[name], frames[name].link_T_frame, name in limbs
            )
    hulls, opening = branches.placed_hulls(_fitted(bodies, branches), notes)
    visuals = Visuals(file.robot, branches, files).by_link(
        branches.bodies(), opening, bool(opening)
    )
    for i, body in enumerate(bodies):
        own = tuple(hull for name in body.solids for hull in hulls[name])
        links[i] = replace(body.on(links[i]), hulls=own, visuals=visuals[i])
    if files.unusable:
        notes.append(f"Meshes not found or not readable: {estimates.listed(files.unusable)}.")
    if visual := [name for name in files.not_found if name not in files.unusable]:
        notes.append(f"Meshes not found, which are only for drawing: {estimates.listed(visual)}.")

    model = Model(
        file.robot.get("name", "").strip() or path.stem,
        estimates.limits(joints, notes),
        tuple(links),
        frames[tip].link_T_frame,
        *(Frame(0),) * 3,
        frames={landmarks.SHADOWED * (name in _OWN_FRAMES) + name: f for name, f in frames.items()},
    )
    model = link_hulls.within_limits(_completed(model, bodies, notes), notes)
    model = mjcf.completed(model, file, tree, notes)
    return landmarks.with_defaults(replace(model, notes=tuple(notes)))


def _fitted(bodies: list[Body], branches: Branches) -> dict[str, list[Hull]]:
    """Each link's hulls, in its own frame. The hand's are the closest."""
    arm = {n: s for body in bodies[1:-1] for n, s in body.solids.items() if not branches.behind[n]}
    rest = {n: s for body in bodies[:-1] for n, s in body.solids.items() if n not in arm}
    hulls = link_hulls.fitted(bodies[-1].solids, link_hulls.HAND)
    return hulls | link_hulls.fitted(arm, link_hulls.ARM) | link_hulls.fitted(rest, link_hulls.REST)


def description(data: bytes, path: Path, args: Mapping[str, Any]) -> Description:
    robot = markup.parse(markup.xml_text(data))
    if path.suffix.lower() == ".xacro" or any(e.tag.startswith("xacro:") for e in robot.iter()):
        robot = markup.parse(macros.expand(path, args))
    elif args:
        raise InputError("is only for xacro files", "Remove it.", key="args")
    elif robot.tag == "mujoco":
        return mjcf.read(path)
    if robot.tag != "robot":
        cure = "Give a URDF, xacro or MJCF file. SDF, and MJCF made by xacro, are not read."
        raise InputError(f"begins with <{robot.tag[:40]}>, not <robot>", cure)
    return Description(robot)


def _ends(tree: Tree, base: str | None, tip: str | None, notes: list[str]) -> tuple[str, str]:
    with located("base"):
        base = base and landmarks.matching(str(base), list(tree.links))
    with located("tip"):
        tip = tip and landmarks.matching(str(tip), list(tree.links))
    guessed, tip_given = not (base and tip), bool(tip)
    base = base or tree.default_base(tip)
    tip = tip or tree.default_tip(base)
    if guessed:
        notes.append(f"Assumed: the chain runs from '{base}' to '{tip}'; base and tip change that.")
    if not tip_given and (beyond := list(filter(tree.is_marker, tree.fixed_to(tip)))):
        notes.append(
            f"{estimates.WARNING}the tip is '{tip}', but the tool's point may be further on, at "
            f"{estimates.listed(beyond)}. Set tip to choose."
        )
    elif not tip_given and SENSOR.search(tip):
        notes.append(f"{estimates.WARNING}the tip is '{tip}', a sensor's name. Set tip to choose.")
    return base, tip


def _chain(edges: list[Edge], base: str, tip: str) -> list[Edge]:
    """The moving joints from `base` to `tip`."""
    into, link, chain = {edge.child: edge for edge in edges}, tip, []
    while link != base:
        if link not in into:
            raise InputError(f"no joints connect '{base}' to '{tip}'", "Check base and tip.")
        edge = into[link]
        if edge.kind in MOVING:
            chain.append(edge)
        elif edge.kind != "fixed":
            cure = f"Start the chain after it, with base = '{edge.child}'."
            if edge.kind == "ball":
                cure = f"Write it as three hinges, or end the chain with tip = '{edge.parent}'."
                raise InputError(f"joint '{edge.name}' is a ball joint", cure)
            raise InputError(f"joint '{edge.name}' is {edge.kind}", cure)
        link = edge.parent
    if not 0 < len(chain) < MAX_LINKS:
        problem = f"there are {len(chain)} moving joints between '{base}' and '{tip}'"
        raise InputError(problem, "Check base and tip.")
    return chain[::-1]


def _joints(
    tree: Tree, chain: list[Edge], limits: Path | None, notes: list[str]
) -> tuple[list[Joint], list[Link]]:
    """A joint for each independent coordinate, and a link, not yet placed, for each of `chain`."""
    leaders, own = {}, {}
    for edge in chain:
        with located(f"joint '{edge.name[:80]}'"):
            leaders[edge.name], own[edge.name] = tree.leader(edge), _joint(edge, notes)
    if limits:
        own = dict(zip(own, joint_limits.applied(limits, list(own.values()), notes), strict=True))
    # Where a leader is off the chain, its first follower takes its place.
    driven = {name: name for name in own if leaders[name][0] == name}
    for name, (leader, multiplier, _) in leaders.items():
        if leader not in driven:
            driven[leader] = name
            leaders[name] = leader, multiplier or 1.0, leaders[name][2]
    names = [name for name in own if name in driven.values()]
    joints, links = [own[name] for name in names], []
    for edge in chain:
        leader, multiplier, offset = leaders[edge.name]
        j = names.index(driven[leader])
        _, driver_multiplier, driver_offset = leaders[names[j]]
        multiplier /= driver_multiplier
        offset -= multiplier * driver_offset
        if edge.name != names[j] and multiplier:
            joints[j] = _within(joints[j], own[edge.name], multiplier, offset)
        links.append(Link(edge.child, np.eye(4), j, edge.kind == "prismatic", multiplier, offset))
    return joints, links


def _joint(edge: Edge, notes: list[str]) -> Joint:
    """Rates that the file leaves out, or gives as zero, are NaN for `estimates.limits`."""
    limit, slides = edge.element.find("limit"), edge.kind == "prismatic"
    lower, upper = number(limit, "lower", 0.0), number(limit, "upper", 0.0)
    if edge.kind == "continuous" or (not slides and min(-lower, upper) > ENDLESS):
        lower, upper = -math.inf, math.inf
    elif lower == upper == 0 and not slides:
        lower, upper = -math.pi, math.pi
        notes.append(f"Assumed: {edge.name} turns 180 degrees each way; the file gives no range.")
    else:
        lower, upper = max(lower, -ENDLESS), min(upper, ENDLESS)
        if lower >= upper and edge.element.find("mimic") is None:
            raise InputError("leaves no range", "Give lower and upper, in order.", key="limit")
    rates = [number(limit, key, 0.0) for key in ("velocity", "acceleration", "jerk", "effort")]
    v, a, j, effort = (rate if 0 < rate < ENDLESS else math.nan for rate in rates)
    return Joint(edge.name, lower, upper, v, a, j, effort if effort > 0 else math.inf, slides)


def _within(joint: Joint, follower: Joint, multiplier: float, offset: float) -> Joint:
    """`joint`, narrowed so that its follower keeps to its own limits too."""
    low, high = sorted((end - offset) / multiplier for end in (follower.lower, follower.upper))
    if max(low, joint.lower) < min(high, joint.upper):
        joint = replace(joint, lower=max(low, joint.lower), upper=min(high, joint.upper))
    for key in ("velocity", "acceleration", "jerk"):
        if (most := getattr(follower, key) / abs(multiplier)) < getattr(joint, key):
            joint = replace(joint, **{key: most})
    return joint


def _completed(model: Model, bodies: list[Body], notes: list[str]) -> Model:
    """Estimate missing shapes. Estimate masses only if no link has one: zero may be intended."""
    moving = range(1, len(model.links))
    segments = [link.parent_T_link for link in model.links[1:]] + [model.link_T_tip]
    long = [np.linalg.norm(segment[:3, 3]) > _SHORT_LINK for segment in segments]
    bare = [i for i in moving if bodies[i].lost_shape or (long[i] and not bodies[i].pieces)]
    shapeless = not any(bodies[i].pieces for i in moving)
    model = estimates.shapes(model, moving if shapeless else bare, notes)
    massless = [] if any(model.links[i].mass for i in moving) else list(moving)
    return estimates.masses(model, notes, no_mass=massless, no_com=massless)
