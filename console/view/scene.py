"""The cell in 3D: arms and their ghosts, traces, forces, obstacles and scenery."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from viser import ViserServer

from ulna.client.state import ArmState, State
from ulna.collision.obstacles import Obstacle
from ulna.common.poses import Array, matrix
from ulna.console.view import nodes, shapes
from ulna.console.view.arms import ArmNode, ArmShapes, arm_shapes, lowest
from ulna.console.view.nodes import Line, SceneryNode, add_shape, place
from ulna.console.view.objects import ObjectsView
from ulna.kinematics.arm import Tool
from ulna.kinematics.chain import GRAVITY
from ulna.kinematics.model import Model

TRACE_STEP, TRACE_POINTS = 0.004, 1500  # m between points, and how many are kept
METRES_PER_NEWTON, LONGEST_ARROW = 0.01, 0.6
SMALLEST_FORCE = 3.0  # N: below this it is bias


class SceneView:
    def __init__(
        self,
        server: ViserServer,
        models: Mapping[str, Model],
        scenery: Sequence[Mapping[str, Any]],
        tools: Mapping[str, Tool],
        state: State,
    ) -> None:
        self._server, self._models, self._tools = server, models, tools
        scene = server.scene
        self._arms, self.ghosts, self.traces, self.routes, self._arrows = {}, {}, {}, {}, {}
        hands = {thing["arm"]: thing for thing in scenery if thing["kind"] == "hand"}
        drawn: dict[str, ArmShapes] = {}
        arrow = np.array([[[0, 0, 0], [0, 0, 1.0]]])
        for i, (name, model) in enumerate(models.items()):
            links = drawn[name] = arm_shapes(model, hands.get(name))
            self._arms[name] = ArmNode(scene, f"/arm{i}", model, links, ghost=False)
            self.ghosts[name] = ArmNode(scene, f"/ghost{i}", model, links, ghost=True)
            self.traces[name] = Line(scene, f"/trace{i}", nodes.BLUE)
            self.routes[name] = Line(scene, f"/route{i}", nodes.AMBER)
            self._arrows[name] = scene.add_arrows(
                f"/force{i}", arrow, nodes.GREEN, shaft_radius=0.008, head_radius=0.02,
                head_length=0.2, visible=False,
            )  # fmt: skip
        self._trails: dict[str, deque[Array]] = {n: deque(maxlen=TRACE_POINTS) for n in models}
        own = [thing for thing in scenery if thing["kind"] not in ("hand", "loose")]
        self._scenery = [SceneryNode(scene, f"/node{i}", thing) for i, thing in enumerate(own)]
        self.objects = ObjectsView(scene, scenery)
        self._frame_the_cell(state, drawn)
        self.show(state, ())

    def _frame_the_cell(self, state: State, drawn: Mapping[str, ArmShapes]) -> None:
        scene, camera = self._server.scene, self._server.initial_camera
        poses = [model.link_poses(state.arms[name].q) for name, model in self._models.items()]
        points = np.concatenate(poses)[:, :3, 3]
        floors = [model.floor for model in self._models.values() if model.floor is not None]
        floor = min(floors, default=points[:, 2].min())
        under = 0, 0, floor - 0.005  # or it shows through a table at that height
        scene.add_grid("/floor", 6, 6, cell_size=0.25, position=under, shadow_opacity=0,
                       cell_color=(222, 226, 231), section_color=(190, 196, 204))  # fmt: skip
        scene.configure_default_lights(cast_shadow=False)
        for i, (name, model) in enumerate(self._models.items()):
            base = poses[i][0]
            top = lowest(drawn[name], 0, base)
            if top > floor + 0.1 and base[2, 2] > 0.99 and model.links[0].name != "bed":
                post = shapes.solid("cylinder", (0.2, 0.2, top - floor))
                post = post.moved(matrix(position=(*base[:2, 3], (top + floor) / 2)))
                add_shape(scene, f"/pedestal{i}", post, (150, 158, 168))
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        size = max(float(np.linalg.norm(np.ptp(points, axis=0))), 0.9)
        camera.look_at, camera.position = centre, centre + size * np.array([1.7, 1.3, 1.1])
        camera.fov = 0.8

    def show(self, state: State, obstacles: Sequence[Obstacle]) -> None:
        with self._server.atomic():
            for name, node in self._arms.items():
                node.show(state.arms[name].q)
                self._show_force(name, state.arms[name])
                if np.isfinite(width := state.arms[name].values.get("gripper_width", np.nan)):
                    node.open_fingers(width)
                    self.ghosts[name].open_fingers(width)
            for thing in self._scenery:
                thing.show(state)
            self.objects.show(state, obstacles)

    def force(self, name: str, arm: ArmState) -> Array | None:
        """The wrist sensor's force in N and world axes, minus its bias and the tool's weight."""
        if "sensor" not in arm.values or not np.isfinite([*arm["sensor"], *arm.q]).all():
            return None
        tool, flange = self._tools.get(name, Tool()), self._models[name].fk(arm.q, "flange")
        felt = flange[:3, :3] @ (arm["sensor"][:3] - tool.force_bias)
        return felt + np.array([0.0, 0.0, tool.mass * GRAVITY])

    def _show_force(self, name: str, arm: ArmState) -> None:
        force, arrow = self.force(name, arm), self._arrows[name]
        size = 0.0 if force is None else float(np.linalg.norm(force))
        arrow.visible = size > SMALLEST_FORCE
        if force is not None and arrow.visible:
            place(arrow, shapes.along(force.round(), arm.position))
            arrow.scale = (1.0, 1.0, round(min(size * METRES_PER_NEWTON, LONGEST_ARROW), 2))

    def extend_traces(self, state: State) -> None:
        for name, trail in self._trails.items():
            position = state.arms[name].position
            if not trail or np.linalg.norm(position - trail[-1]) > TRACE_STEP:
                trail.append(position)
                self.traces[name].show(trail)

    def clear_traces(self) -> None:
        for name, trail in self._trails.items():
            trail.clear()
            self.traces[name].show(trail)
