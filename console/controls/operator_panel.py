"""The operator's panel for a live cell: targets, waypoints, preview, execute, jog and reset."""

from collections.abc import Callable

import numpy as np

from ulna.client import Client, MotionError
from ulna.client.client import Motion
from ulna.client.state import State
from ulna.collision.obstacles import Obstacle
from ulna.common.errors import UlnaError
from ulna.common.poses import Array
from ulna.common.schema import decode
from ulna.console.controls.jog_controls import JogControls
from ulna.console.controls.obstacle_controls import ObstacleControls
from ulna.console.controls.playback import Playback
from ulna.console.controls.previewer import Previewer
from ulna.console.controls.program import Program, Step, as_steps, has_steps, reanchor
from ulna.console.controls.redundancy_controls import RedundancyControls
from ulna.console.controls.target import Target
from ulna.console.controls.target_controls import TargetControls
from ulna.console.controls.waypoint_controls import WaypointControls
from ulna.console.view import readout
from ulna.console.view.layout import Page
from ulna.console.web.inbox import Gui, Inbox

FOLLOW_SPEED, FOLLOW_TURN = 0.15, 0.5  # m/s and rad/s, when the arm follows the handle
_NOT_FOLLOWING = "The arm no longer follows the handle."


class OperatorPanel:
    def __init__(self, client: Client, page: Page, previewer: Previewer, program: Program) -> None:
        self._server = server = page.server
        self._client, self._view, self._program = client, page.view, program
        self._inbox = Inbox(server.gui)
        self._playback = Playback(previewer, page)
        self._motion: Motion | None = None
        self._waypoint_steps: list[int] = []  # the step that finishes each waypoint of the motion
        self._commanding = self._following = False
        self.read_state()
        targets = {name: Target(m, self.state.arms[name].cmd) for name, m in client.models.items()}
        self._target_controls = {
            name: TargetControls(server, self._inbox, f"/handle{i}", target, self._target_changed)
            for i, (name, target) in enumerate(targets.items())
        }
        self._add_controls()
        self._choose_arm(next(iter(targets)))
        self._enable()  # a page may open before the first frame
        self.say("Drag the arrows at the hand, or type a target. Then preview the move.")

    @property
    def moving(self) -> bool:
        """Whether the console is the one that moves the cell."""
        return bool(self._motion) or self._following

    # The controls

    def _add_controls(self) -> None:
        gui: Gui = self._server.gui
        on, button, models = self._inbox.on_change, self._inbox.button, self._client.models
        self._arm = gui.add_dropdown("Arm", list(models), visible=len(models) > 1)
        self._reset = button("Reset", self._client.reset, color="orange", hint="Nothing resumes")
        self._preview = button("Preview", self._start_preview, hint="Simulate it on the ghost")
        self._execute = button(
            "Execute", self._start_motion, color="green", hint="Run what was previewed"
        )
        self._cancel = button("Cancel move", self._client.cancel, color="gray")
        self._message = gui.add_html("")
        on(self._arm, self._choose_arm)
        tabs = gui.add_tab_group()
        with tabs.add_tab("Hand"):
            for controls in self._target_controls.values():
                controls.add_hand_controls()
            self._duration = gui.add_number(
                "Duration, s", 0.0, min=0.0, step=0.1, hint="0: as fast as the limits allow"
            )
            self._free = gui.add_checkbox(
                "Any free way", False, hint="Plan round the obstacles, to a pose or to joints"
            )
            self._follow = gui.add_checkbox(
                "Follow live", False, hint="The arm moves as you drag, with no preview"
            )
            on(self._duration, lambda _: self._target_changed())
            on(self._free, self._toggle_free)
            on(self._follow, self._toggle_following)
            self._discard = button("Discard the target", self._forget_targets, color="gray")
            self._waypoint_controls = WaypointControls(
                self._server, self._inbox, self._program,
                self._stack_target, self._before_editing, self._scenario,
            )  # fmt: skip
            self._preview_own = button(
                "Preview the scenario's steps", self._preview_scenario, color="gray",
                visible=has_steps(self._client.description["scenario"]),
                hint="The steps in the file that the cell was started with",
            )  # fmt: skip
        with tabs.add_tab("Joints"):
            for controls in self._target_controls.values():
                controls.add_joint_controls()
            gui.add_divider()
            self._jog_controls = JogControls(gui, self._inbox, self._move_now, self._stack_gripper)
        with tabs.add_tab("Scheme"):
            self._redundancies = {
                name: RedundancyControls(gui, self._inbox, m, self._scheme_changed)
                for name, m in models.items()
            }
        with tabs.add_tab("Scene"):
            self._obstacle_controls = ObstacleControls(
                self._server,
                self._inbox,
                self._client,
                self._view.objects,
                self._free_spot,
                self.say,
            )
            button("Clear the trace", self._view.clear_traces, color="gray")

    def say(self, text: str, level: str = "", *warnings: str) -> None:
        lines = [readout.remark(text, level), *(readout.remark(w, "warning") for w in warnings)]
        self._message.content = readout.block(
            '<div id="ulna-message" style="min-height:3.1em">', *lines, "</div>"
        )

    # Each turn of the loop

    def read_state(self) -> None:
        self.state: State = self._client.state()
        self.obstacles = decode(self._client.obstacles(), tuple[Obstacle, ...])

    def tick(self) -> None:
        self._watch_preview()
        for action in self._inbox.take():
            self._commanding = True  # it may take command; `_release_command` hands it back
            self._attempt(action)
            self.read_state()
            self._watch_preview()
        self._attempt(self._watch_motion)
        self._attempt(self._stream)
        self._release_command()
        self._obstacle_controls.show(self.obstacles)
        self._show_ghosts()
        self._enable()

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except UlnaError as error:
            remarks = [_NOT_FOLLOWING] if self._following else []
            self._stop_following()
            self.say(str(error), "fault", *remarks)

    def _watch_preview(self) -> None:
        if self._playback.outdated(self.state, self.obstacles):
            self._playback.discard()
            self.say("The cell has changed since the preview. Preview again.", "warning")
        elif outcome := self._playback.collect():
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
        for number in self._waypoint_steps:
            self._program.done += self._client.request("step", number=number)["status"] == "done"
        self._program.done = min(self._program.done, len(self._program.waypoints))
        self._playback.discard()
        try:
            motion.wait()
        except MotionError as error:  # the target stays, so that the move can be tried again
            self.say(f"The move ended early: {error.result['reason']}", "warning")
        else:
            self._forget_targets()
            self.say("Done.", "good")

    def _stream(self) -> None:
        target = self._target_controls[self.arm].target
        if self.state.reason or self.state.paused or not self._server.get_clients():
            self._stop_following()
        if self._following and target.kind:
            if target.kind == "joints" or target.elbow not in ("arm_angle", "free"):
                raise UlnaError("The arm follows only the hand and the arm angle live.")
            if target.free:
                raise UlnaError("A free way is planned, so the arm cannot follow it live.")
            self._commanding = True
            self._client.stream_pose(
                target.pose, target.arm_angle if target.elbow == "arm_angle" else None,
                arm=self.arm, speed=FOLLOW_SPEED, angular_speed=FOLLOW_TURN,
                redundancy=self._redundancies[self.arm].table(),
            )  # fmt: skip

    def _release_command(self) -> None:
        """Command the cell only while moving it, and only while someone can press Stop."""
        if self._commanding and not (self.moving and self._server.get_clients()):
            self._commanding = False
            self._client.release()

    def _show_ghosts(self) -> None:
        played = self._playback.postures()
        for name, controls in self._target_controls.items():
            target, ahead = controls.target, self._program.posture_ahead(name)
            origin = self.state.arms[name].cmd if ahead is None else ahead
            if not target.kind and np.abs(origin - target.origin).max() > 1e-6:
                target.start_at(origin)
                controls.refresh()
            ghost = self._view.ghosts[name]
            ghost.show(played.get(name, target.q))
            ghost.root.visible = name in played or bool(target.kind) or ahead is not None

    def _enable(self) -> None:
        idle = self.state.state == "idle" and not self.moving
        has_target = bool(self._target_controls[self.arm].target.kind) and not self._following
        self._reset.visible = bool(self.state.reason)
        self._cancel.visible = bool(self._motion)
        self._preview.visible = not self._motion
        self._preview.disabled = not (idle and self._waypoints_ahead())
        self._execute.disabled = not (idle and self._playback.approved)
        self._preview_own.disabled, self._discard.disabled = not idle, not has_target
        self._waypoint_controls.show(has_target and not self._motion)
        self._jog_controls.show()

    # Targets

    def _choose_arm(self, arm: str) -> None:
        self.arm = arm
        self._stop_following()
        for name, controls in self._target_controls.items():
            controls.choose(name == self.arm)
            self._redundancies[name].choose(name == self.arm)
        self._jog_controls.choose(arm, self._client.models[arm], lambda: self.state.arms[arm])

    def _target_changed(self) -> None:
        self._playback.discard()
        if not self._target_controls[self.arm].target.reachable:
            self.say("That target looks out of reach.", "warning")
        elif not self.moving:
            self.say("Preview the move, or stack it as a waypoint.")

    def _scheme_changed(self) -> None:
        redundancy = self._redundancies[self.arm]
        self._playback.discard()
        if not self.moving:
            self._target_controls[self.arm].match_scheme(redundancy.scheme)
            self.say("The scheme applies to the moves that you preview or stack from now on.")
        elif self.state.running and (table := redundancy.table()):
            self._client.set(self.arm, redundancy=table)

    def _forget_targets(self) -> None:
        self._playback.discard()
        self._follow.value = self._following = False
        for name, controls in self._target_controls.items():
            controls.target.start_at(self.state.arms[name].cmd)
            controls.refresh()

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
            self.say(_NOT_FOLLOWING)
        self._follow.value = False

    def _free_spot(self) -> Array:
        """A point above all the arms, where a new obstacle pushes none of them."""
        poses = [m.link_poses(self.state.arms[name].q) for name, m in self._client.models.items()]
        top = max(links[:, 2, 3].max() for links in poses)
        return np.array([*self.state.arms[self.arm].position[:2], top + 0.45])

    # Waypoints

    def _toggle_free(self, free: bool) -> None:
        for controls in self._target_controls.values():
            controls.go_freely(free)
        self._target_changed()

    def _waypoint(self, name: str) -> Step:
        target = self._target_controls[name].target
        step: Step = {"arm": name, "move": target.move()}
        if self._duration.value > 0:
            step["duration"] = self._duration.value
        if target.free:
            return step
        if target.kind == "pose" and target.elbow == "planned":
            step["plan"] = True
        elif "self_motion" not in step["move"] and (table := self._redundancies[name].table()):
            step["redundancy"] = table
        return step

    def _waypoints_ahead(self) -> list[Step]:
        """The stacked waypoints that have not run yet, followed by the present targets."""
        targets = [
            self._waypoint(name)
            for name, controls in self._target_controls.items()
            if controls.target.kind
        ]
        return [*self._program.waypoints[self._program.done :], *targets]

    def _stack_step(self, step: Step, posture: Array) -> None:
        self._program.add(step, posture, {name: arm.cmd for name, arm in self.state.arms.items()})
        self._playback.discard()
        self.say("Stacked. Set the next waypoint, or preview them all.")

    def _stack_target(self) -> None:
        controls = self._target_controls[self.arm]
        if controls.target.kind:
            self._stack_step(self._waypoint(self.arm), controls.target.q)
            controls.target.start_at(controls.target.q)
            controls.refresh()

    def _stack_gripper(self, step: Step) -> None:
        self._stack_target()
        self._stack_step(step, self._target_controls[self.arm].target.q)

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
        if self.state.paused:  # or the move would set off when someone resumes
            raise UlnaError("The cell is paused. Resume it first.")
        if self.state.state != "idle" or self.moving:
            raise UlnaError("The cell is busy. Wait for it to come to rest.")

    def _start_preview(self) -> None:
        self._require_idle()
        if waypoints := self._waypoints_ahead():
            self._begin_preview(as_steps(waypoints))

    def _preview_scenario(self) -> None:
        self._require_idle()
        self._forget_targets()
        self._begin_preview([], with_scenario=True)

    def _begin_preview(self, steps: list[Step], with_scenario: bool = False) -> None:
        schemes = {name: arm.values.get("scheme") for name, arm in self.state.arms.items()}
        steps = [reanchor(name) for name in schemes if schemes[name] == "self_motion"] + steps
        self._playback.begin(steps, with_scenario, self.state, self.obstacles)
        self.say("Previewing...")

    def _start_motion(self) -> None:
        self._require_idle()
        if not self._playback.approved:
            raise UlnaError("Preview the move first.")
        steps, stacked = self._playback.steps, self._program.waypoints[self._program.done :]
        motion = self._submit(steps)
        numbered = zip(motion.numbers, steps, strict=True)
        self._waypoint_steps = [
            n for n, step in numbered if any(step is known for known in stacked)
        ]
        self._playback.discard(keep_routes=True)

    def _submit(self, steps: list[Step]) -> Motion:
        self._motion, self._waypoint_steps = self._client.submit(steps, block=False), []
        self.say("Moving.")
        return self._motion

    def _move_now(self, step: Step) -> None:
        self._require_idle()
        self._submit([step])
