"""What the operator does to a live cell: aim, stack waypoints, preview, execute, jog and reset."""

from collections.abc import Callable
from typing import Any

import numpy as np
from viser import ViserServer

from ulna.client import Client, MotionError
from ulna.client.client import Motion
from ulna.client.state import State
from ulna.collision.obstacles import Obstacle
from ulna.common.errors import UlnaError
from ulna.common.poses import Array
from ulna.common.schema import decode
from ulna.console.controls.aiming import Aiming
from ulna.console.controls.arranging import Arranging
from ulna.console.controls.previewer import Previewer
from ulna.console.controls.program import Program, Step, as_steps, has_steps, reanchor
from ulna.console.controls.rehearsal import Rehearsal
from ulna.console.controls.stacking import Stacking
from ulna.console.controls.target import Target
from ulna.console.controls.tuning import Tuning
from ulna.console.view import readout
from ulna.console.view.chart import Chart
from ulna.console.view.scene import Stage
from ulna.console.web.inbox import Gui, Inbox

FOLLOW_SPEED, FOLLOW_TURN = 0.15, 0.5  # m/s and rad/s, when the arm follows the handle
_LET_GO = "The arm no longer follows the handle."
JOGS = ("-10", "-1", "+1", "+10")  # degrees or millimetres
JOG_TIME = {"1": 0.4, "10": 1.2}  # s


class Desk:
    def __init__(
        self,
        server: ViserServer,
        client: Client,
        stage: Stage,
        chart: Chart,
        previewer: Previewer,
        program: Program,
    ) -> None:
        self._server, self._client, self._stage, self._program = server, client, stage, program
        self._inbox = Inbox()
        self._rehearsal = Rehearsal(previewer, stage, chart, client.models)
        self._motion: Motion | None = None
        self._ticks: list[int] = []  # the step that finishes each waypoint of the motion
        self._commanding = self._following = False
        self.look()
        targets = {name: Target(m, self.state.arms[name].cmd) for name, m in client.models.items()}
        self._aims = {
            name: Aiming(server, self._inbox, f"/handle{i}", target, self._aimed)
            for i, (name, target) in enumerate(targets.items())
        }
        self._add_controls()
        self._choose_arm(next(iter(targets)))
        self.say("Drag the arrows at the hand, or type a target. Then preview the move.")

    @property
    def moving(self) -> bool:
        """Whether the console is the one that moves the cell."""
        return bool(self._motion) or self._following

    # The controls

    def _button(self, label: str, action: Callable[[], object], **options: Any) -> Any:
        button = self._server.gui.add_button(label, **options)
        self._inbox.on_click(button, action)
        return button

    def _add_controls(self) -> None:
        gui: Gui = self._server.gui
        on, models = self._inbox.on_change, self._client.models
        self._arm = gui.add_dropdown("Arm", list(models), visible=len(models) > 1)
        self._reset = self._button(
            "Reset", self._client.reset, color="orange", hint="Nothing resumes"
        )
        self._preview = self._button(
            "Preview", self._start_preview, hint="Simulate it on the ghost"
        )
        self._execute = self._button(
            "Execute", self._start_motion, color="green", hint="Run what was previewed"
        )
        self._cancel = self._button("Cancel move", self._client.cancel, color="gray")
        self._message = gui.add_html("")
        on(self._arm, self._choose_arm)
        tabs = gui.add_tab_group()
        with tabs.add_tab("Hand"):
            for aim in self._aims.values():
                aim.add_hand_controls()
            self._duration = gui.add_number(
                "Duration, s", 0.0, min=0.0, step=0.1, hint="0: as fast as the limits allow"
            )
            self._follow = gui.add_checkbox(
                "Follow live", False, hint="The arm moves as you drag, with no preview"
            )
            on(self._duration, lambda _: self._aimed())
            on(self._follow, self._toggle_following)
            self._discard = self._button("Discard the target", self._forget_targets, color="gray")
            self._stacking = Stacking(
                self._server, self._inbox, self._program,
                self._stack_target, self._before_editing, self._scenario,
            )  # fmt: skip
            self._own = self._button(
                "Preview the scenario's steps", self._preview_scenario, color="gray",
                visible=has_steps(self._client.description["scenario"]),
                hint="Those of the file that the cell was started with",
            )  # fmt: skip
        with tabs.add_tab("Joints"):
            for aim in self._aims.values():
                aim.add_joint_controls()
            gui.add_divider()
            self._jog_joint = gui.add_dropdown("Jog joint", ["1"])
            jog = gui.add_button_group(
                "Jog now", JOGS, hint="Degrees or millimetres. It moves at once."
            )
            self._inbox.on_press(jog, self._jog)
            self._width = gui.add_number("Gripper, mm", 0.0, min=0.0, step=1.0)
            self._grip = self._button("Move the fingers", self._move_fingers)
            self._stack_grip = self._button("Stack the gripper", self._stack_gripper, color="gray")
        with tabs.add_tab("Scheme"):
            self._tunings = {
                name: Tuning(gui, self._inbox, m, self._tuned) for name, m in models.items()
            }
        with tabs.add_tab("Scene"):
            self._arranging = Arranging(self._server, self._inbox, self._client, self._free_spot)
            self._button("Clear the trace", self._stage.clear_traces, color="gray")

    def say(self, text: str, level: str = "", *warnings: str) -> None:
        lines = [readout.remark(text, level), *(readout.remark(w, "warning") for w in warnings)]
        self._message.content = readout.block(
            '<div id="ulna-message" style="min-height:3.1em">', *lines, "</div>"
        )

    # Each turn of the loop

    def look(self) -> None:
        self.state: State = self._client.state()
        self.obstacles: tuple[Obstacle, ...] = decode(
            self._client.obstacles(), tuple[Obstacle, ...]
        )

    def tick(self) -> None:
        self._watch_preview()
        for action in self._inbox.take():
            self._commanding = True  # it may take command; `_let_go` hands it back
            self._attempt(action)
            self.look()
            self._watch_preview()
        self._attempt(self._watch_motion)
        self._attempt(self._stream)
        self._let_go()
        self._arranging.show(self.obstacles)
        self._show_ghosts()
        self._enable()

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except UlnaError as error:
            remarks = [_LET_GO] if self._following else []
            self._stop_following()
            self.say(str(error), "fault", *remarks)

    def _watch_preview(self) -> None:
        if self._rehearsal.outdated(self.state, self.obstacles):
            self._rehearsal.discard()
            self.say("The cell has changed since the preview. Preview again.", "warning")
        elif outcome := self._rehearsal.collect():
            if outcome.ok:
                remarks = "".join(outcome.reason.partition(";")[1:])
                text = f"The preview succeeded, in {outcome.duration:.1f} s{remarks}."
                self.say(f"{text} Execute runs it.", "good", *outcome.warnings)
            else:
                self.say(f"The preview failed: {outcome.reason}", "fault")

    def _watch_motion(self) -> None:
        if not (motion := self._motion) or not motion.done:
            return
        self._motion = None
        for number in self._ticks:
            self._program.done += self._client.request("step", number=number)["status"] == "done"
        self._program.done = min(self._program.done, len(self._program.waypoints))
        self._rehearsal.discard()
        try:
            motion.wait()
        except MotionError as error:  # the target stays, so that the move can be tried again
            self.say(f"The move ended early: {error.result['reason']}", "warning")
        else:
            self._forget_targets()
            self.say("Done.", "good")

    def _stream(self) -> None:
        target = self._aims[self.arm].target
        if self.state.reason or not self._server.get_clients():
            self._stop_following()
        if self._following and target.kind:
            if target.kind == "joints" or target.elbow not in ("arm_angle", "free"):
                raise UlnaError("The arm follows only the hand and the arm angle live.")
            self._commanding = True
            self._client.stream_pose(
                target.pose, target.arm_angle if target.elbow == "arm_angle" else None,
                arm=self.arm, speed=FOLLOW_SPEED, angular_speed=FOLLOW_TURN,
                redundancy=self._tunings[self.arm].table(),
            )  # fmt: skip

    def _let_go(self) -> None:
        """Command the cell only while moving it, and only while someone can press Stop."""
        if self._commanding and not (self.moving and self._server.get_clients()):
            self._commanding = False
            self._client.release()

    def _show_ghosts(self) -> None:
        played = self._rehearsal.postures()
        for name, aim in self._aims.items():
            target, ahead = aim.target, self._program.posture_ahead(name)
            origin = self.state.arms[name].cmd if ahead is None else ahead
            if not target.kind and np.abs(origin - target.origin).max() > 1e-6:
                target.start_at(origin)
                aim.refresh()
            ghost = self._stage.ghosts[name]
            ghost.show(played.get(name, target.q))
            ghost.root.visible = name in played or bool(target.kind) or ahead is not None

    def _enable(self) -> None:
        idle = self.state.state == "idle" and not self.moving
        has_target = bool(self._aims[self.arm].target.kind) and not self._following
        self._reset.visible = bool(self.state.reason)
        self._cancel.visible = bool(self._motion)
        self._preview.visible = not self._motion
        self._preview.disabled = not (idle and self._waypoints_ahead())
        self._execute.disabled = not (idle and self._rehearsal.approved)
        self._own.disabled, self._discard.disabled = not idle, not has_target
        self._stacking.show(has_target and not self._motion)
        has_gripper = "gripper_width" in self.state.arms[self.arm].values
        self._width.visible = self._grip.visible = self._stack_grip.visible = has_gripper

    # Aiming

    def _choose_arm(self, arm: str) -> None:
        self.arm = arm
        self._stop_following()
        for name, aim in self._aims.items():
            aim.choose(name == self.arm)
            self._tunings[name].choose(name == self.arm)
        self._jog_joint.options = [str(j + 1) for j in range(self._client.models[self.arm].n)]

    def _aimed(self) -> None:
        self._rehearsal.discard()
        if not self._aims[self.arm].target.reachable:
            self.say("That target looks out of reach.", "warning")
        elif not self.moving:
            self.say("Preview the move, or stack it as a waypoint.")

    def _tuned(self) -> None:
        tuning = self._tunings[self.arm]
        self._rehearsal.discard()
        if not self.moving:
            self._aims[self.arm].suit(tuning.scheme)
            self.say("The scheme applies to the moves that you preview or stack from now on.")
        elif self.state.running and (table := tuning.table()):
            self._client.set(self.arm, redundancy=table)

    def _forget_targets(self) -> None:
        self._rehearsal.discard()
        self._follow.value = self._following = False
        for name, aim in self._aims.items():
            aim.target.start_at(self.state.arms[name].cmd)
            aim.refresh()

    def _toggle_following(self, wanted: bool) -> None:
        if not wanted:
            self._stop_following()
        elif not self._following:
            self._require_idle()
            if self._program.done < len(self._program.waypoints):
                raise UlnaError("Execute or clear the waypoints before the arm follows live.")
            self._forget_targets()  # so that it never sets off for an old target
            self._follow.value = self._following = True
            self.say("The arm now follows the handle.", "warning")

    def _stop_following(self) -> None:
        if self._following:
            self._forget_targets()
            self.say(_LET_GO)
        self._follow.value = False

    def _free_spot(self) -> Array:
        """Above all the arms, where a new obstacle pushes none of them."""
        poses = [m.link_poses(self.state.arms[name].q) for name, m in self._client.models.items()]
        top = max(links[:, 2, 3].max() for links in poses)
        return np.array([*self.state.arms[self.arm].position[:2], top + 0.45])

    # Waypoints

    def _waypoint(self, name: str) -> Step:
        target = self._aims[name].target
        step: Step = {"arm": name, "move": target.move()}
        if self._duration.value > 0:
            step["duration"] = self._duration.value
        if target.kind == "pose" and target.elbow == "planned":
            step["plan"] = True
        elif "self_motion" not in step["move"] and (table := self._tunings[name].table()):
            step["redundancy"] = table
        return step

    def _waypoints_ahead(self) -> list[Step]:
        """The stacked ones that have not run, and then the targets."""
        targets = [self._waypoint(name) for name, aim in self._aims.items() if aim.target.kind]
        return [*self._program.waypoints[self._program.done :], *targets]

    def _stack_step(self, step: Step, posture: Array) -> None:
        self._program.add(step, posture, {name: arm.cmd for name, arm in self.state.arms.items()})
        self._rehearsal.discard()
        self.say("Stacked. Aim the next waypoint, or preview them all.")

    def _stack_target(self) -> None:
        aim = self._aims[self.arm]
        if aim.target.kind:
            self._stack_step(self._waypoint(self.arm), aim.target.q)
            aim.target.start_at(aim.target.q)
            aim.refresh()

    def _gripper_step(self) -> Step:
        return {"arm": self.arm, "gripper": {"width": self._width.value / readout.MM}}

    def _stack_gripper(self) -> None:
        self._stack_target()
        self._stack_step(self._gripper_step(), self._aims[self.arm].target.q)

    def _before_editing(self) -> None:
        if self._motion:
            raise UlnaError("Wait for the move to end, or cancel it.")
        self._forget_targets()

    def _scenario(self) -> str:
        return self._program.scenario(self._client.description, self._client.models, self.obstacles)

    # Moving

    def _require_idle(self) -> None:
        if self.state.reason:
            raise UlnaError("The cell is stopped. Reset it first.")
        if self.state.state != "idle" or self.moving:
            raise UlnaError("The cell is busy. Wait for it to come to rest.")

    def _start_preview(self) -> None:
        self._require_idle()
        if waypoints := self._waypoints_ahead():
            self._rehearse(as_steps(waypoints))

    def _preview_scenario(self) -> None:
        self._require_idle()
        self._forget_targets()
        self._rehearse([], with_scenario=True)

    def _rehearse(self, steps: list[Step], with_scenario: bool = False) -> None:
        in_p = (
            name
            for name, arm in self.state.arms.items()
            if arm.values.get("scheme") == "self_motion"
        )
        steps = [*map(reanchor, in_p), *steps]
        self._rehearsal.begin(steps, with_scenario, self.state, self.obstacles)
        self.say("Previewing...")

    def _start_motion(self) -> None:
        self._require_idle()
        if not self._rehearsal.approved:
            raise UlnaError("Preview the move first.")
        steps, stacked = self._rehearsal.steps, self._program.waypoints[self._program.done :]
        motion = self._submit(steps)
        numbered = zip(motion.numbers, steps, strict=True)
        self._ticks = [n for n, step in numbered if any(step is known for known in stacked)]
        self._rehearsal.discard(keep_routes=True)

    def _submit(self, steps: list[Step]) -> Motion:
        self._motion, self._ticks = self._client.submit(steps, block=False), []
        self.say("Moving.")
        return self._motion

    def _jog(self, amount: str) -> None:
        self._require_idle()
        model, j = self._client.models[self.arm], int(self._jog_joint.value) - 1
        q = self.state.arms[self.arm].cmd.copy()
        q[j] += float(amount) / readout.unit_of(model.joints[j])[0]
        move = {"joints": np.clip(q, model.lower, model.upper)}
        self._submit([{"arm": self.arm, "move": move, "duration": JOG_TIME[amount[1:]]}])

    def _move_fingers(self) -> None:
        self._require_idle()
        self._submit([self._gripper_step()])
