"""Restates a model that MuJoCo has compiled as URDF: a link for each body and each named site.

The compiler has already applied includes, defaults, frames and units, and weighed the geoms.
"""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import mujoco
import numpy as np
from mujoco import mjtEq, mjtGeom, mjtJoint, mjtObj

from ulna.kinematics.formats.description import ANCHOR, BALL, SITE, WORLD, Description
from ulna.kinematics.formats.estimates import WARNING, listed
from ulna.kinematics.formats.mjcf_spec import Compiled, compiled

_Pose = tuple[Any, Any]  # a position, and a quaternion with w first
_HERE: _Pose = np.zeros(3), np.array([1.0, 0.0, 0.0, 0.0])
_JOINTS = {
    int(mjtJoint.mjJNT_FREE): "floating",
    int(mjtJoint.mjJNT_BALL): "ball",
    int(mjtJoint.mjJNT_SLIDE): "prismatic",
    int(mjtJoint.mjJNT_HINGE): "revolute",
}


def describe(path: Path) -> Description:
    return _Writer(compiled(path), path.stem).description


class _Writer:
    def __init__(self, source: Compiled, stem: str) -> None:
        self.source, self.m = source, source.model
        m, name = source.model, source.spec.modelname
        self.robot = Element("robot", name=stem if name == "MuJoCo Model" else name)
        self.description = Description(self.robot, source.notes, gravity=(*m.opt.gravity.tolist(),))
        self.taken: dict[str, set[str]] = {"link": set(), "joint": set()}
        self.links = self._elements("link", [m.body(i).name for i in range(m.nbody)], "body")
        self.joints = self._elements("joint", [m.joint(i).name for i in range(m.njnt)], "joint")
        self.names = [link.attrib["name"] for link in self.links]
        self.efforts = _efforts(source.spec, m)
        self.held: dict[int, float] = {}  # how far from `ref` an equality holds a joint
        self._equalities()
        for tendon in np.flatnonzero(m.tendon_limited).tolist():
            self._tie(_wrapped(m, tendon))
        for i in range(1, m.nbody):
            self._body(i)
        for site in filter(lambda site: site.name, map(m.site, range(m.nsite))):
            link = self._named("link", site.name.strip(), "site:")
            link.set(SITE, "true")
            self._fix(self.names[site.bodyid[0]], link.attrib["name"], (site.pos, site.quat))
        self._geoms()
        self._contacts()
        self._home()

    def _elements(self, tag: str, names: list[str], word: str) -> list[Element]:
        """Those without a name get their number, once the others have theirs."""
        order = sorted(range(len(names)), key=lambda i: not names[i])
        first = int(tag == "joint")  # body 0 is the world
        made = {i: self._named(tag, names[i].strip() or f"{word}{i + first}") for i in order}
        return [made[i] for i in range(len(names))]

    def _named(self, tag: str, name: str, prefix: str = "_") -> Element:
        while name in self.taken[tag]:
            name = prefix + name
        self.taken[tag].add(name)
        return SubElement(self.robot, tag, name=name)

    def _fix(self, parent: str, child: str, at: _Pose, kind: str = "fixed") -> None:
        _connect(self._named("joint", f"{child} mount"), kind, parent, child, at)

    def _body(self, i: int) -> None:
        """A massless link lies between each two of a body's joints."""
        m, body = self.m, self.m.body(i)
        inertial = _placed(self.links[i], "inertial", (body.ipos, body.iquat))
        _add(inertial, "mass", value=body.mass)
        _add(inertial, "inertia", **dict(zip(("ixx", "iyy", "izz"), body.inertia, strict=True)))
        if i in self.source.unweighed and body.weldid[0]:
            self.description.unweighed.add(self.names[i])
        parent, at = self.names[body.parentid[0]], (body.pos, body.quat)
        joints = range(body.jntadr[0], body.jntadr[0] + body.jntnum[0])
        if not joints:
            self._fix(parent, self.names[i], at, "floating" if m.body_mocapid[i] >= 0 else "fixed")
        for j in joints:
            child = self.names[i]
            if j != joints[-1]:
                child = self._named("link", f"{child}:{self.joints[j].get('name')}").attrib["name"]
            self._joint(j, parent, child, at)
            parent, at = child, _HERE

    def _joint(self, j: int, parent: str, child: str, at: _Pose) -> None:
        """The body is `at` its own pose when the joint is at `ref`, which need not be zero."""
        joint, element = self.m.joint(j), self.joints[j]
        kind = _JOINTS[joint.type[0]]
        if kind in ("prismatic", "revolute"):
            travel = self.held.get(j, -joint.qpos0[0])
            turn = np.array([math.cos(travel / 2), *math.sin(travel / 2) * joint.axis])
            slid = joint.pos + travel * joint.axis, _HERE[1]
            at = _composed(at, slid if kind == "prismatic" else (joint.pos, turn))
            lower, upper = joint.range if joint.limited[0] else (-math.inf, math.inf)
            _add(element, "axis", xyz=joint.axis)
            _add(element, "limit", lower=lower, upper=upper, effort=self.efforts[j])
            element.set(ANCHOR, _text(joint.pos))
            if kind == "revolute" and not joint.limited[0]:
                kind = "continuous"
        _connect(element, "fixed" if j in self.held else kind, parent, child, at)

    def _equalities(self) -> None:
        """Of two joints with a linear equality, the one with an actuator leads."""
        m, driven = self.m, {actuator.target for actuator in self.source.spec.actuators}
        for e in np.flatnonzero(m.eq_active0).tolist():
            a, b, (offset, gain, *higher) = m.eq_obj1id[e], m.eq_obj2id[e], m.eq_data[e, :5]
            if m.eq_type[e] != mjtEq.mjEQ_JOINT:
                self._tie(_constrained(m, e))
            elif b < 0:
                self.held[a] = offset
            else:
                offset += m.joint(a).qpos0[0] - gain * m.joint(b).qpos0[0]
                leads = m.joint(a).name in driven and m.joint(b).name not in driven
                if gain and (leads or self.joints[a].find("mimic") is not None):
                    a, b, offset, gain = b, a, -offset / gain, 1 / gain
                if any(higher) or self.joints[a].find("mimic") is not None:
                    self._tie({a, b})
                else:
                    mimic = _add(self.joints[a], "mimic", multiplier=gain, offset=offset)
                    mimic.set("joint", self.joints[b].attrib["name"])

    def _tie(self, joints: set[int]) -> None:
        self.description.tied |= {self.joints[j].attrib["name"] for j in joints}

    def _geoms(self) -> None:
        m, unused = self.m, list[str]()
        paired = {*m.pair_geom1, *m.pair_geom2}
        # Some files, such as robosuite's, expect a viewer to hide group 0 under such meshes.
        drawn = (m.geom_contype | m.geom_conaffinity == 0) & np.isin(m.geom_group, (1, 2))
        skinned = {m.geom_bodyid[i] for i in self.source.files if drawn[i]}
        for geom in map(m.geom, range(m.ngeom)):
            body = geom.bodyid[0]
            solid = geom.contype[0] or geom.conaffinity[0]
            covered = body in skinned and not geom.group[0] and solid
            if geom.group[0] < 3 and not covered:  # the groups that MuJoCo shows
                self._visual(geom)
            if not (solid or geom.id in paired):
                continue
            if shape := self._shape(geom):
                collision = _placed(self.links[body], "collision", (geom.pos, geom.quat))
                SubElement(collision, "geometry").extend(shape)
            elif not self._floor(geom):
                unused.append(geom.name or f"geom{geom.id}")
        if unused:
            self.description.notes.append(
                f"{WARNING}nothing keeps the arm clear of {listed(unused)}: tilted planes, height "
                "fields and SDF shapes are left out. Declare obstacles in their place."
            )

    def _shape(self, geom: Any) -> list[Element]:
        """One element, or none if URDF has no such shape."""
        m, geometry, kind = self.m, Element("geometry"), mjtGeom(geom.type[0])
        radius, half, _ = geom.size
        if (file := self.source.files.get(geom.id)) and not file.path:
            SubElement(geometry, "mesh", filename=f"missing://{file.name}")
        elif kind == mjtGeom.mjGEOM_BOX:
            _add(geometry, "box", size=2 * geom.size)
        elif kind == mjtGeom.mjGEOM_SPHERE:
            _add(geometry, "sphere", radius=radius)
        elif kind in (mjtGeom.mjGEOM_CAPSULE, mjtGeom.mjGEOM_CYLINDER):
            tag = "capsule" if kind == mjtGeom.mjGEOM_CAPSULE else "cylinder"
            _add(geometry, tag, radius=radius, length=2 * half)
        elif kind == mjtGeom.mjGEOM_ELLIPSOID:
            self.description.triangles[BALL] = _ball()
            _add(geometry, "mesh", scale=geom.size).set("filename", BALL)
        elif kind == mjtGeom.mjGEOM_MESH:
            i, name = geom.dataid[0], f"mjcf://{geom.dataid[0]}/{m.mesh(geom.dataid[0]).name}"
            faces = m.mesh_face[m.mesh_faceadr[i] :][: m.mesh_facenum[i]]
            self.description.triangles[name] = m.mesh_vert[m.mesh_vertadr[i] + faces].astype(float)
            SubElement(geometry, "mesh", filename=name)
        return list(geometry)

    def _visual(self, geom: Any) -> None:
        """A mesh is named by its file, so the move that MuJoCo gave its vertices is undone."""
        m, file, at = self.m, self.source.files.get(geom.id), (geom.pos, geom.quat)
        if file:
            if geom.type[0] == mjtGeom.mjGEOM_MESH:
                i = geom.dataid[0]
                at = _composed(at, _inverse((m.mesh_pos[i], m.mesh_quat[i])))
            shift, turn = _inverse((file.refpos, file.refquat / np.linalg.norm(file.refquat)))
            at = _composed(at, (shift * file.scale, turn))
            # MuJoCo scales after turning. This is the same for an even scale or quarter turns.
            mujoco.mju_quat2Mat(axes := np.empty(9), turn)
            scale = file.scale @ axes.reshape(3, 3) ** 2
            filename = str(file.path or f"missing://{file.name}")
            shape = [Element("mesh", filename=filename, scale=_text(scale))]
        elif not (shape := self._shape(geom)):
            return
        visual = _placed(self.links[geom.bodyid[0]], "visual", at)
        SubElement(visual, "geometry").extend(shape)
        plain = geom.matid[0] >= 0 and (geom.rgba == (0.5, 0.5, 0.5, 1.0)).all()
        rgba = m.mat_rgba[geom.matid[0]] if plain else geom.rgba
        _add(SubElement(visual, "material", name=""), "color", rgba=rgba)

    def _floor(self, geom: Any) -> bool:
        """Take a level plane for the floor. Of several, the highest counts."""
        at, body = (geom.pos, geom.quat), self.m.body(geom.bodyid[0])
        while body.name != WORLD:
            at, body = _composed((body.pos, body.quat), at), self.m.body(body.parentid[0])
        if level := geom.type[0] == mjtGeom.mjGEOM_PLANE and math.hypot(*at[1][1:3]) < 1e-6:
            floor, height = self.description.floor, float(at[0][2])
            self.description.floor = height if floor is None else max(floor, height)
        return bool(level)

    def _contacts(self) -> None:
        """A `<pair>` overrules an `<exclude>`."""
        m, excluded = self.m, self.description.excluded
        for signature in m.exclude_signature.tolist():
            excluded.add(frozenset(self.names[i] for i in divmod(signature, 1 << 16)))
        for geoms in zip(m.pair_geom1, m.pair_geom2, strict=True):
            excluded.discard(frozenset(self.names[m.geom_bodyid[g]] for g in geoms))

    def _home(self) -> None:
        """An attached model's keyframes have its prefix."""
        keys = {self.m.key(k).name.lower(): self.m.key(k) for k in range(self.m.nkey)}
        homes = ["home"] if "home" in keys else [name for name in keys if name.endswith("home")]
        if len(homes) == 1:
            positions = keys[homes[0]].qpos[self.m.jnt_qposadr].tolist()
            names = (joint.attrib["name"] for joint in self.joints)
            self.description.home = dict(zip(names, positions, strict=True))


def _efforts(spec: Any, m: Any) -> list[float]:
    """What each joint's actuators can give together in either direction; infinite if unbounded."""
    endless = np.array([-math.inf, math.inf])

    def bounds(limited: Any, given: Any) -> Any:
        free = limited == mujoco.mjtLimited.mjLIMITED_FALSE or given[0] >= given[1]
        return endless if free else given

    total: dict[str, Any] = defaultdict(lambda: np.zeros(2))
    on_joints = mujoco.mjtTrn.mjTRN_JOINT, mujoco.mjtTrn.mjTRN_JOINTINPARENT
    for each in spec.actuators:
        if each.trntype in on_joints and each.gear[0]:
            force = endless
            motor = not (int(each.dyntype) or int(each.gaintype) or int(each.biastype))
            if motor and each.gainprm[0]:
                force = np.sort(each.gainprm[0] * bounds(each.ctrllimited, each.ctrlrange))
            force = force.clip(*bounds(each.forcelimited, each.forcerange))
            total[each.target] += np.sort(each.gear[0] * force)
    own = np.where(m.jnt_actfrclimited[:, None], m.jnt_actfrcrange, endless)
    ranges = (total.get(m.joint(j).name, endless).clip(*own[j]) for j in range(m.njnt))
    return [min(-low, high) if low < 0 < high else max(-low, high) for low, high in ranges]


def _wrapped(m: Any, tendon: int) -> set[int]:
    """The joints of a fixed tendon."""
    wraps = m.tendon_adr[tendon] + np.arange(m.tendon_num[tendon])
    return {m.wrap_objid[w] for w in wraps if m.wrap_type[w] == mujoco.mjtWrap.mjWRAP_JOINT}


def _constrained(m: Any, e: int) -> set[int]:
    """The joints that an equality between tendons, bodies or sites ties together."""
    ends = [end for end in (m.eq_obj1id[e], m.eq_obj2id[e]) if end >= 0]
    if m.eq_type[e] == mjtEq.mjEQ_TENDON:
        return {joint for tendon in ends for joint in _wrapped(m, tendon)}
    if mjtEq(m.eq_type[e]) not in (mjtEq.mjEQ_CONNECT, mjtEq.mjEQ_WELD):
        return set()
    loop: set[int] = set()
    for body in m.site_bodyid[ends] if m.eq_objtype[e] == mjtObj.mjOBJ_SITE else ends:
        root = m.body_rootid[body]
        if m.body_mocapid[root] >= 0 or (m.body_dofnum[root] == 6 and m.body_jntnum[root] == 1):
            return set()  # a target that leads the hand, or a thing that it holds
        while body:
            loop, body = loop ^ {body}, m.body_parentid[body]
    return {j for j in range(m.njnt) if m.jnt_bodyid[j] in loop}


def _ball() -> Any:
    """The triangles of a polyhedron that just holds the unit sphere."""
    around, up = np.meshgrid(np.linspace(0, 2 * np.pi, 25), np.linspace(0, np.pi, 13))
    grid = np.stack([np.sin(up) * np.cos(around), np.sin(up) * np.sin(around), np.cos(up)], -1)
    a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
    halves = np.stack([a, b, c], -2)[:-1], np.stack([a, c, d], -2)[1:]
    return np.reshape(halves, (-1, 3, 3)) / math.cos(math.pi / 24) ** 2


def _composed(first: _Pose, second: _Pose) -> _Pose:
    result = np.empty(3), np.empty(4)
    mujoco.mju_mulPose(*result, *first, *second)
    return result


def _inverse(at: _Pose) -> _Pose:
    result = np.empty(3), np.empty(4)
    mujoco.mju_negPose(*result, *at)
    return result


def _text(numbers: Any) -> str:
    return " ".join(map(repr, np.ravel(numbers).tolist()))


def _add(parent: Element, tag: str, **numbers: Any) -> Element:
    return SubElement(parent, tag, {key: _text(value) for key, value in numbers.items()})


def _placed(parent: Element, tag: str, at: _Pose) -> Element:
    _add(element := SubElement(parent, tag), "origin", xyz=at[0], quat_xyzw=np.roll(at[1], -1))
    return element


def _connect(joint: Element, kind: str, parent: str, child: str, at: _Pose) -> None:
    joint.set("type", kind)
    SubElement(joint, "parent", link=parent)
    SubElement(joint, "child", link=child)
    _add(joint, "origin", xyz=at[0], quat_xyzw=np.roll(at[1], -1))
