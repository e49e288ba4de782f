"""Draws the arm angle, from the FR3's own kinematics and shapes. `docs/pictures.py` calls it."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

import ulna
from ulna.master.scenario.loading import parse_scenario

CELL = '[[arm]]\nmodel = "fr3"\ngripper = { type = "franka_hand" }'
HAND = ulna.pose([0.6, 0, 0.2], [np.pi, 0, 0])  # as in the tutorial
ANGLES = (-40, 0, 40)  # deg
INK, BLUE, ORANGE = "#1a1a1a", "#2a6fb0", "#d9660f"


def unit(vector: Any) -> np.ndarray:
    return np.asarray(vector) / np.linalg.norm(vector)


AWAY = unit([-1, 0.75, -0.4])  # the camera stands before the arm, on the arm's right
RIGHT = unit(np.cross(AWAY, [0, 0, 1]))
TO_PAPER = np.array([RIGHT, np.cross(RIGHT, AWAY)]).T


def draw_links(axes: Any, model: ulna.Model, q: np.ndarray) -> None:
    """The silhouette of each link's convex shapes, the farthest link first."""
    turn = np.linspace(0, 2 * np.pi, 120)
    around = np.column_stack([np.cos(turn), np.sin(turn)])
    links = [
        [(shape.points @ pose[:3, :3].T + pose[:3, 3], shape.radius) for shape in link.shapes]
        for link, pose in zip(model.links, model.link_poses(q), strict=True)
    ]
    for shapes in sorted(links, key=lambda shapes: -np.mean([p.mean(0) @ AWAY for p, _ in shapes])):
        for border in ("#9a9a9a", "none"):  # the second pass covers the borders inside the link
            for points, radius in shapes:
                flat = points @ TO_PAPER
                outline = flat[(flat @ around.T).argmax(axis=0)] + radius * around
                axes.add_patch(Polygon(outline, facecolor="#f2f2f2", edgecolor=border, lw=1.6))


def draw_angle(axes: Any, model: ulna.Model, q: np.ndarray, labelled: bool) -> None:
    """The elbow's plane and the upright plane, which meet in the line from shoulder to wrist."""
    shoulder, elbow, wrist = (model.fk(q, name)[:3, 3] for name in ("shoulder", "elbow", "wrist"))
    along = unit(wrist - shoulder)
    centre = shoulder + along * (along @ (elbow - shoulder))
    up = unit(model.reference - along * (along @ model.reference)) * np.linalg.norm(elbow - centre)

    def swung(angle: Any) -> np.ndarray:
        return centre + np.outer(np.cos(angle), up) + np.outer(np.sin(angle), np.cross(along, up))

    def line(points: Any, style: str, colour: str, width: float) -> None:
        axes.plot(*(points @ TO_PAPER).T, style, color=colour, lw=width)

    def label(point: np.ndarray, text: str, offset: tuple[int, int], colour: str = INK) -> None:
        place = {"textcoords": "offset points", "ha": "center", "va": "center"}
        axes.annotate(text, point @ TO_PAPER, offset, color=colour, size=12, **place)

    angle = model.arm_angle(q)
    assert np.allclose(swung(angle), elbow), "the picture disagrees with the model"
    for top, colour in ((centre + up, BLUE), (elbow, ORANGE)):
        axes.add_patch(Polygon([shoulder, top, wrist] @ TO_PAPER, color=colour, alpha=0.2, lw=0))
        line([centre, top], "-", colour, 1.2)
    line(swung(np.linspace(-1.5, 1.5, 60)), ":", INK, 1)
    line([shoulder - 0.12 * along, wrist + 0.2 * along], "--", INK, 1.2)
    line([shoulder, elbow, wrist], "o-", ORANGE, 2.5)
    if abs(angle) > 0.1:
        arc = swung(np.linspace(0, 0.88 * angle, 30))
        line(arc, "-", INK, 2)
        arrow = {"arrowstyle": "-|>", "color": INK, "mutation_scale": 18, "shrinkB": 3}
        axes.annotate("", elbow @ TO_PAPER, arc[-3] @ TO_PAPER, arrowprops=arrow)
        label(centre + up, "0°", (0, 13), BLUE)
    if labelled:
        label(shoulder, "shoulder", (-68, -26))
        label(elbow, "elbow", (-58, 14))
        label(wrist, "wrist", (60, 16))


def draw(path: Path) -> None:
    model = parse_scenario(CELL).arms["arm"].arm.equipped
    upright = ulna.inverse_kinematics(model, HAND, 0.0)
    figure = Figure((10, 3.7), dpi=100, layout="constrained")
    for axes, angle in zip(figure.subplots(1, 3, sharex=True, sharey=True), ANGLES, strict=True):
        q = ulna.inverse_kinematics(model, HAND, np.radians(angle), near=upright)
        draw_links(axes, model, q)
        draw_angle(axes, model, q, labelled=angle == 0)
        axes.set(title=f"arm angle {angle}°", aspect="equal")
        axes.set_axis_off()
    figure.savefig(path)
    print(f"Wrote {path}")
