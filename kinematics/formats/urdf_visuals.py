"""The visuals of a URDF's links, on the chain's links that carry them. No mesh file is opened."""

from contextlib import suppress
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from ulna.common import spatial
from ulna.common.errors import InputError
from ulna.common.spatial import vec
from ulna.kinematics.formats.bodies import MeshFiles, mesh_scale
from ulna.kinematics.formats.branches import Branches, Opening
from ulna.kinematics.formats.description import BALL
from ulna.kinematics.formats.tree import number, numbers, origin
from ulna.kinematics.parts import Colour, Visual


class Visuals:
    def __init__(self, robot: Element, branches: Branches, files: MeshFiles) -> None:
        self._branches, self._files = branches, files
        self._links = {link.get("name", "").strip(): link for link in robot.findall("link")}
        self._materials = {
            m.get("name"): m for m in robot.iter("material") if m.find("color") is not None
        }

    def by_link(
        self, bodies: list[list[str]], opening: Opening | None, hand: bool
    ) -> list[tuple[Visual, ...]]:
        """For each of `bodies`, the visuals of its links; or none, if they would leave a gap.

        With `hand`, what the chain's last link carries is a gripper, whose fingers make `opening`.
        """
        return [*map(self._body, bodies[:-1]), self._body(bodies[-1], opening, hand)]

    def _body(
        self, names: list[str], opening: Opening | None = None, hand: bool = False
    ) -> tuple[Visual, ...]:
        links = {name: self._links[name] for name in names if name in self._links}
        plain = all(link.find("visual") is None for link in links.values())
        found: list[Visual] = []
        for name, link in links.items():
            own = self._own(link, plain or bool(self._branches.behind[name]))
            if own is None:
                return ()
            for visual in own:
                visual = replace(visual, hand=hand and name != names[0])
                if opening and self._branches.behind[name]:
                    found.append(_on_finger(visual, name, opening))
                else:
                    found.append(visual.transformed(self._branches.frames[name].link_T_frame))
        return tuple(found)

    def _own(self, link: Element, primitives: bool) -> list[Visual] | None:
        """A link's visuals, or else its collision meshes. None if files are missing from both.

        Collision primitives count only if asked for: many are safety margins round another link.
        """
        lost = False
        for role in ("visual", "collision"):
            shapes = [
                self._visual(part, shape)
                for part in link.findall(role)
                for shape in part.findall("geometry/*")
                if role == "visual" or primitives or lost or shape.tag == "mesh"
            ]
            if shapes and all(shapes):
                return list(filter(None, shapes))
            lost |= bool(shapes)
        return None if lost else []

    def _visual(self, part: Element, shape: Element) -> Visual | None:
        with suppress(InputError):  # a fault in what is only drawn is no reason to refuse the arm
            at, colour = origin(part), self._colour(part.find("material"))
            if shape.get("filename") == BALL:
                return Visual("sphere", at, spatial.scale(vec(mesh_scale(shape)), 2.0), colour)
            if shape.tag == "mesh" and (path := self._files.path(shape)):
                return Visual("mesh", at, vec(mesh_scale(shape)), colour, str(path))
            if shape.tag == "box":
                x, y, z = map(abs, numbers(shape, "size", (0.0, 0.0, 0.0)))
                return Visual("box", at, (x, y, z), colour)
            width, length = 2 * abs(number(shape, "radius", 0.0)), abs(number(shape, "length", 0.0))
            heights = {"cylinder": length, "capsule": length + width, "sphere": width}
            if shape.tag in heights:
                return Visual(shape.tag, at, (width, width, heights[shape.tag]), colour)
        return None

    def _colour(self, material: Element | None) -> Colour | None:
        if material is not None and material.find("color") is None:
            material = self._materials.get(material.get("name"))
        with suppress(InputError):
            if material is not None:
                rgba = numbers(material.find("color"), "rgba", (1.0,) * 4)
                red, green, blue, opacity = (min(max(value, 0.0), 1.0) for value in rgba)
                return red, green, blue, opacity
        return None


def _on_finger(visual: Visual, link: str, opening: Opening) -> Visual:
    """The visual with the gripper shut, and its way from there to where it is when open."""
    shut, wide = (visual.transformed(opening.frames[k][link].link_T_frame) for k in (0, -1))
    start, end = shut.link_T_visual, wide.link_T_visual
    turn = spatial.log(spatial.rotation_of(end[:3, :3] @ start[:3, :3].T))
    slide, swing = (np.array([end[:3, 3] - start[:3, 3], turn]) / opening.widths[-1]).round(9)
    return replace(shut, slide=vec(slide.tolist()), swing=vec(swing.tolist()))
