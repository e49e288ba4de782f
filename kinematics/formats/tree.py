"""A description's links and joints as a checked tree, and the choice of one chain in it."""

import math
import re
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

import numpy as np

from ulna.common.errors import InputError, choose_from, located
from ulna.common.poses import Array, inverse, matrix, pose
from ulna.common.schema import MAX_MAGNITUDE
from ulna.common.spatial import from_quaternion
from ulna.kinematics.formats.description import ANCHOR, SITE, WORLD
from ulna.kinematics.formats.estimates import listed
from ulna.kinematics.formats.landmarks import unit

MAX_LINKS = 2000
ENDLESS = 1e6  # a limit beyond this is an exporter's way to write "none"
MOVING = ("revolute", "continuous", "prismatic")
_KINDS = (*MOVING, "fixed", "floating", "planar", "ball")
_ARM = 5  # a branch of this many joints is an arm; a shorter one is a finger or a neck
_JAW = re.compile("gripper|finger|jaw", re.IGNORECASE)
SENSOR = re.compile("cam|optical|sensor|imu|laser|lidar", re.IGNORECASE)
# The names of a tool's frame, the likeliest first, each with more that are usual for MJCF sites
_TIP_NAMES = {
    "tcp": "pinch|grip|gripper",
    "tool0": "tool",
    "ee|eef": "effector",
    "flange": "attachment",
}


@dataclass(frozen=True, eq=False)
class Edge:
    """A joint: parent_T_child = before . (the motion about or along z) . after."""

    name: str
    kind: str
    parent: str
    child: str
    before: Array
    after: Array
    element: Element

    def at(self, travel: float) -> Array:
        """parent_T_child."""
        along_z = (0.0, 0.0, travel)
        return (
            self.before
            @ (pose(along_z) if self.kind == "prismatic" else pose(rpy=along_z))
            @ self.after
        )

    def reversed(self) -> "Edge":
        flip = np.diag([1.0, -1.0, -1.0, 1.0])
        before, after = inverse(self.after) @ flip, flip @ inverse(self.before)
        return replace(self, parent=self.child, child=self.parent, before=before, after=after)


def numbers(element: Element | None, key: str, default: tuple[float, ...]) -> tuple[float, ...]:
    """An attribute's numbers, as many as `default` has."""
    if element is None or not (text := element.get(key, "").strip()):
        return default
    try:
        values = tuple(map(float, text.replace(", ", " ").split(maxsplit=len(default))))
    except ValueError:
        values = ()
    # Exporters write 1e16, inf or DBL_MAX for a limit of "none".
    most = math.inf if element.tag == "limit" else MAX_MAGNITUDE
    if len(values) != len(default) or not all(abs(value) <= most for value in values):
        many = "one finite number" if len(default) == 1 else f"{len(default)} finite numbers"
        cure = f"Give {many}, with a decimal point and no unit."
        raise InputError(f"cannot read '{text[:60]}'", cure, key=f"{element.tag}.{key}")
    return values


def number(element: Element | None, key: str, default: float) -> float:
    return numbers(element, key, (default,))[0]


def origin(element: Element) -> Array:
    at, zero = element.find("origin"), (0.0, 0.0, 0.0)
    if at is not None and at.get("quat_xyzw"):
        x, y, z, w = numbers(at, "quat_xyzw", (0.0, 0.0, 0.0, 1.0))
        if at.get("rpy") or not (size := math.hypot(x, y, z, w)):
            cure = "Give a unit quaternion or rpy, and not both."
            raise InputError("is no orientation", cure, key="origin.quat_xyzw")
        turn = from_quaternion(x / size, y / size, z / size, w / size)
        return matrix(turn, numbers(at, "xyz", zero))
    return pose(numbers(at, "xyz", zero), numbers(at, "rpy", zero))


class Tree:
    def __init__(self, robot: Element) -> None:
        self.links = _by_name(robot, "link")
        if not self.links:
            cure = "If it only defines macros, name the file that uses them."
            raise InputError("has no links", cure)
        self.edges: dict[str, Edge] = {}
        self.to_parent: dict[str, Edge] = {}
        for name, element in _by_name(robot, "joint").items():
            with located(f"joint '{name[:80]}'"):
                edge = self.edges[name] = self._edge(name, element)
                if self.to_parent.setdefault(edge.child, edge) is not edge:
                    problem = f"link '{edge.child}' has two parents"
                    raise InputError(problem, "URDF cannot hold a closed loop; remove one joint.")
        self.children: dict[str, list[Edge]] = {name: [] for name in self.links}
        for edge in self.edges.values():
            self.children[edge.parent].append(edge)
        self.roots = [name for name in self.links if name not in self.to_parent]
        if sum(len(self.below(root)) for root in self.roots) != len(self.edges):
            raise InputError("has joints that form a loop", "Remove one of them.")

    def _edge(self, name: str, element: Element) -> Edge:
        kind = element.get("type", "").strip().lower()
        if kind not in _KINDS:
            raise InputError(f"'{kind[:60]}' is not known", choose_from(kind, _KINDS), key="type")
        ends = []
        for end in ("parent", "child"):
            link = "".join(e.get("link", "").strip() for e in element.findall(end)[:1])
            if link == WORLD:  # simulators supply it
                self.links.setdefault(link, Element("link"))
            if link not in self.links:
                problem = f"there is no link '{link[:80]}'"
                raise InputError(problem, choose_from(link, self.links), key=end)
            ends.append(link)
        turn = np.eye(4)
        if kind in MOVING:
            axis = np.array(numbers(element.find("axis"), "xyz", (1.0, 0.0, 0.0)))
            with located("axis"):
                x, y, z = unit(axis)
            turn = pose(rpy=(0.0, math.atan2(math.hypot(x, y), z), math.atan2(y, x)))
        after = turn.T @ inverse(pose(numbers(element, ANCHOR, (0.0, 0.0, 0.0))))
        return Edge(name, kind, ends[0], ends[1], origin(element) @ turn, after, element)

    def leader(self, edge: Edge) -> tuple[str, float, float]:
        """The joint that `edge` follows in the end, with the multiplier and the offset."""
        multiplier, offset, seen = 1.0, 0.0, {edge.name}
        while (mimic := edge.element.find("mimic")) is not None:
            offset += multiplier * number(mimic, "offset", 0.0)
            multiplier *= number(mimic, "multiplier", 1.0)
            name = mimic.get("joint", "").strip()
            if name not in self.edges or name in seen:
                problem = f"'{name[:80]}' " + (
                    "leads back to it" if name in seen else "is no joint"
                )
                raise InputError(problem, "Name the joint that drives it.", key="mimic")
            seen.add(name)
            edge = self.edges[name]
        return edge.name, multiplier, offset

    def below(self, link: str) -> list[Edge]:
        """Every joint under `link`, parents first."""
        edges = list(self.children[link])
        for edge in edges:
            edges.extend(self.children[edge.child])
        return edges

    def seen_from(self, base: str) -> list[Edge]:
        """Every joint, parents first, as if `base` were the root."""
        edges, link = self.below(base), base
        while up := self.to_parent.get(link):
            edges.append(up.reversed())
            for sibling in self.children[up.parent]:
                if sibling is not up:
                    edges += [sibling, *self.below(sibling.child)]
            link = up.parent
        return edges

    def limb(self, link: str, *kept: str) -> set[str]:
        """`link`, the links beyond it, and those that fix it to the way from the root to `kept`."""
        way = list(kept)
        for name in way:
            way += [self.to_parent[name].parent] if name in self.to_parent else []
        while (up := self.to_parent.get(link)) and up.parent not in way:
            if not (mount := self.to_parent.get(up.parent)) or mount.kind != "fixed":
                break
            link = up.parent
        return {link, *(edge.child for edge in self.below(link))}

    def default_base(self, tip: str | None) -> str:
        """The root, or the first link after a floating or planar joint."""
        link = tip or self.default_tip(max(self.roots, key=lambda root: len(self.below(root))))
        while (up := self.to_parent.get(link)) and up.kind not in ("floating", "planar"):
            link = up.parent
        return link

    def default_tip(self, base: str) -> str:
        """Follow the longest branch to where it ends or parts into fingers."""
        while not any(edge.kind in MOVING for edge in self.below(base)):
            if not (up := self.to_parent.get(base)) or up.kind != "fixed":
                raise InputError(f"no joint moves beyond '{base}'", "Check the joints' types.")
            base = up.parent
        depth = dict.fromkeys(self.links, 0)
        for edge in reversed(self.below(base)):
            depth[edge.parent] = max(depth[edge.parent], depth[edge.child] + (edge.kind in MOVING))

        def length(edge: Edge) -> int:
            return depth[edge.child] + (edge.kind in MOVING)

        link, passed = base, 0
        while branches := sorted(filter(length, self.children[link]), key=length, reverse=True):
            if len(branches) > 1:
                if passed > _ARM:
                    break
                arms = [edge for edge in branches if length(edge) >= _ARM]
                if len(arms) > 1 or (not passed and length(branches[0]) == length(branches[1])):
                    limbs = arms or branches
                    ends = listed(end for edge in limbs for end in self._ends(edge.child, depth))
                    cure = f"Name the last link of the one to use. Its branches end at: {ends}."
                    raise InputError("the robot has several limbs", cure, key="tip")
                if not arms and passed:
                    break
            if passed >= _ARM and branches[0].kind in MOVING and _JAW.search(branches[0].name):
                break
            link, passed = branches[0].child, passed + (branches[0].kind in MOVING)
        return self._tool_frame(link)

    def _ends(self, link: str, depth: dict[str, int]) -> list[str]:
        """The end of a limb, short of its fingers, or of each limb that it parts into."""
        passed = 1
        while moving := [e for e in self.children[link] if e.kind in MOVING or depth[e.child]]:
            if len(moving) > 1 and (depth[link] < _ARM or passed > _ARM):
                break
            if len(arms := [e for e in moving if depth[e.child] + (e.kind in MOVING) >= _ARM]) > 1:
                return [end for edge in arms for end in self._ends(edge.child, depth)]
            longest = max(moving, key=lambda edge: depth[edge.child])
            link, passed = longest.child, passed + (longest.kind in MOVING)
        return [link]

    def fixed_to(self, link: str) -> list[str]:
        """The links beyond `link` that move as one with it."""
        rigid = [link]
        for name in rigid:
            rigid.extend(edge.child for edge in self.children[name] if edge.kind == "fixed")
        return rigid[1:]

    def is_marker(self, link: str) -> bool:
        """Whether a link may mark a tool's point: no shape, nothing on it, and no sensor."""
        shaped = any(self.links[link].find(tag) is not None for tag in ("visual", "collision"))
        return not (shaped or self.children[link] or SENSOR.search(link))

    def _tool_frame(self, link: str) -> str:
        rigid = [link, *self.fixed_to(link)]
        for words, more in _TIP_NAMES.items():
            of_link, of_site = rf"(^|_)({words})(_link)?$", rf"(\b|_)({words}|{more})(_site)?$"
            for name in rigid:
                if re.search(of_site if SITE in self.links[name].attrib else of_link, name.lower()):
                    return name
        while len(self.children[link]) == 1 and self.children[link][0].kind == "fixed":
            link = self.children[link][0].child
        return link


def _by_name(robot: Element, tag: str) -> dict[str, Element]:
    elements: dict[str, Element] = {}
    for element in robot.findall(tag):
        if not (name := element.get("name", "").strip()):
            raise InputError(f"{tag} number {len(elements) + 1} has no name", "Give it one.")
        if elements.setdefault(name, element) is not element:
            raise InputError(f"has two {tag}s named '{name[:80]}'", "Rename one.")
        if len(elements) > MAX_LINKS:
            raise InputError(f"has more than {MAX_LINKS} {tag}s", "Keep only the arm.")
    return elements
