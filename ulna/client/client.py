"""Commands a cell. Steps and parameters are a scenario's tables, as dicts, in SI units."""

import math
import time
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from ulna.client.connection import Connection, LiveConnection
from ulna.client.link import CellError, KeyFile, given
from ulna.client.state import State
from ulna.client.streaming import Streaming
from ulna.common.errors import InputError
from ulna.common.schema import decode, table

if TYPE_CHECKING:
    from ulna.kinematics.model import Model
    from ulna.master.preview import Preview

Table = Mapping[str, Any]
_POLL = 0.01  # s
_LONGEST_PAUSE = 5.0  # s in lockstep: time for the arms to stand, and the fingers to finish
_UNFINISHED = ("waiting", "running", "stopping")


class MotionError(CellError):
    """A step did not end as planned. `result` is its summary."""

    def __init__(self, result: Table) -> None:
        super().__init__(f"step {result['step']} {result['status']}: {result['reason']}")
        self.result = result


class Motion:
    """Steps that the cell has accepted. `numbers` are theirs, as in `State.running`."""

    def __init__(self, client: "Client", numbers: Sequence[int], arm: str | None) -> None:
        self._client, self.numbers, self._arm = client, tuple(numbers), arm
        self._results: list[Table] = []

    @property
    def done(self) -> bool:
        """Whether all the steps have ended, successfully or not."""
        for number in self.numbers[len(self._results) :]:
            result = self._client.request("step", number=number)
            if result["status"] in _UNFINISHED:
                return False
            self._results.append(result)
        return True

    def wait(self, timeout: float | None = None) -> Table:
        """The last step's summary, as in `Summary.steps`, once they have all ended.

        Raises `MotionError` if one fell short, or `TimeoutError` after `timeout` seconds.
        """
        began = self._client.time()
        try:
            while not self.done:
                waited = self._client.time() - began
                if timeout is not None and waited > timeout:
                    raise TimeoutError(f"still moving after {timeout:g} s")
                if timeout is None and waited > _LONGEST_PAUSE:
                    self._check_resumable()
                self._client.sleep(_POLL)
        except KeyboardInterrupt:
            self._client.cancel(self._arm)
            raise
        for result in sorted(self._results, key=lambda result: result["status"] == "skipped"):
            if result["status"] not in ("done", "ended"):
                raise MotionError(result)
        return self._results[-1]

    def _check_resumable(self) -> None:
        if not self._client._connection.shared and self._client.state().paused:
            cure = "It is still queued: call resume() to run it, or cancel()."
            raise CellError(f"step {self.numbers[-1]} cannot end in a paused lockstep cell. {cure}")

    def cancel(self) -> None:
        """Brake, drop the arm's waiting steps, and return once it is at rest."""
        if not self.done:
            self._client.cancel(self._arm)
        with suppress(MotionError):
            self.wait()


class Client(Streaming):
    """A connection to a cell, by its name or its `tcp://host:port`. See docs/client.md.

    The first request to move takes command of the cell, until `release` or `close`. Whatever it
    started stops when the client closes, or has been silent for `lease` seconds (0.5, up to 5).

    Values are in metres, radians and the world frame. `arm` names an arm or a group, where there
    are several. A call that returns a `Motion` takes a step's keys as further keywords. It waits
    for the step's end, and raises `MotionError` if that fell short, unless `block=False`.
    """

    def __init__(
        self,
        cell: str | None = None,
        *,
        key: KeyFile = None,
        server_key: KeyFile = None,
        timeout: float = 5.0,
        lease: float | None = None,
    ) -> None:
        self._use(LiveConnection(cell, key, server_key, timeout), lease)

    @classmethod
    def over(cls, connection: Connection) -> "Client":
        """A client on a connection that is already open."""
        client = cls.__new__(cls)
        client._use(connection, None)
        return client

    def _use(self, connection: Connection, lease: float | None) -> None:
        self._connection, self._command = connection, connection.command
        self._finalizer = weakref.finalize(self, connection.close)
        if lease is not None:
            with ExitStack() as unless_granted:
                unless_granted.callback(self.close)
                self.request("lease", seconds=lease)
                unless_granted.pop_all()

    def close(self) -> None:
        """Stop whatever this client started, and disconnect. Leaving a `with` block does it."""
        self._finalizer()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def request(self, op: str, **args: Any) -> Any:
        """One request of the wire protocol."""
        return self._connection.request(op, **args)

    def time(self) -> float:
        """Seconds on the clock that `sleep` advances. Only differences have a meaning."""
        return self._connection.time()

    def sleep(self, seconds: float) -> None:
        """Let that much time pass: none if it is negative. A cell in lockstep runs meanwhile."""
        if not math.isfinite(seconds):
            raise InputError(f"cannot sleep for {seconds} s", "Give a finite time.")
        self._connection.sleep(max(seconds, 0.0))

    # Watching

    def state(self) -> State:
        """The newest state of the cell and its arms."""
        return State.from_message(self.request("state"))

    def watch(self) -> Iterator[State]:
        """The newest state, up to 50 times a second."""
        for message in self._connection.states():
            yield State.from_message(message)

    def poll(self) -> State | None:
        """The newest state that has come since the last call, or None. It never waits."""
        message = self._connection.poll()
        return State.from_message(message) if message else None

    def status(self) -> dict[str, Any]:
        """Processes, rates, lateness and faults."""
        return self.request("status")

    def events(self, after: int = 0) -> list[dict[str, Any]]:
        """The log after the event numbered `after`: `number`, `t`, `source`, `level`, `text`."""
        return self.request("events", number=after)

    def obstacles(self) -> list[dict[str, Any]]:
        """The objects and obstacles where they are at present, as tables of `Obstacle` keys."""
        return self.request("obstacles")

    def last_plan(self) -> dict[str, Any] | None:
        """The `step`, `arm` and `map` of the latest planned step."""
        return self.request("plan")

    @cached_property
    def description(self) -> dict[str, Any]:
        """The cell's name, scenario, models, groups, scenery and capture file."""
        return self.request("describe")

    @cached_property
    def models(self) -> dict[str, "Model"]:
        """Each arm's model, in the world frame."""
        from ulna.kinematics.storage import model_from_dict

        return {name: model_from_dict(d) for name, d in self.description["models"].items()}

    def preview(self, steps: Iterable[Table]) -> "Preview":
        """Simulate steps in this process, from where the arms are now. Nothing moves."""
        from ulna.master.preview import preview

        starts = {name: arm.cmd for name, arm in self.state().arms.items()}
        return preview(self.description, self.models, starts, self.obstacles(), list(steps))

    # Anyone may stop, pause or slow the cell

    def stop(self, reason: str | None = None) -> None:
        """Brake every arm. The cell refuses to move again until `reset`."""
        self.request("stop", reason=reason)

    def reset(self, timeout: float = 10.0) -> None:
        """Clear a stop or a fault, once the arms are at rest. Nothing resumes."""
        deadline = self.time() + timeout
        while (now := self.status())["reason"] and not now["at_rest"] and self.time() < deadline:
            self.sleep(_POLL)
        self.request("reset")
        while (now := self.status())["state"] == "starting" and self.time() < deadline:
            self.sleep(_POLL)
        if now["reason"] or now["state"] == "starting":
            raise CellError(f"the cell did not recover: {now['reason'] or 'it is still starting'}")

    def pause(self, *, operator: bool = False) -> None:
        """Slow every arm to rest on its path, and keep its step. It returns before they stand.

        `operator` is for a program that passes on a person's word, as the console does.
        """
        self.request("pause", operator=operator)

    def resume(self, *, operator: bool = False) -> None:
        """End this client's pause. Only an operator can end another's."""
        self.request("resume", operator=operator)

    def set_speed(self, speed: float, *, operator: bool = False) -> float:
        """Run the whole cell at this share of its programmed speed, from 0.01 to 1.

        Returns the speed in force, which is never above the one that an operator set.
        """
        return self.request("speed", speed=speed, operator=operator)

    # Commanding

    def submit(self, steps: Iterable[Table], *, block: bool = True) -> Motion:
        """Queue steps, all or none. They run as they would in a scenario."""
        tables = list(steps)
        arms = {table.get("arm") for table in tables if isinstance(table, Mapping)}
        numbers = self._command("submit", steps=tables)
        motion = Motion(self, numbers, arms.pop() if len(arms) == 1 else None)
        if block:
            motion.wait()
        return motion

    def step(self, *, block: bool = True, **keys: Any) -> Motion:
        """One step, with a scenario's keys. It waits only for earlier steps of its own arms."""
        return self.submit([{"parallel": not keys.get("sync"), **given(**keys)}], block=block)

    def move(
        self,
        pose: ArrayLike | None = None,
        *,
        position: ArrayLike | None = None,
        rpy: ArrayLike | None = None,
        quaternion_xyzw: ArrayLike | None = None,
        quaternion_wxyz: ArrayLike | None = None,
        arm_angle: float | None = None,
        self_motion: ArrayLike | None = None,
        joints: ArrayLike | None = None,
        relative: bool | Literal["world", "tool"] = False,
        via: Sequence[Table] | None = None,
        arc: Table | None = None,
        blend: float | None = None,
        profile: Literal["cycloid", "direct", "spring", "free"] | None = None,
        short_way: bool | None = None,
        duration: float | None = None,
        arm: str | None = None,
        block: bool = True,
        **keys: Any,
    ) -> Motion:
        """Move to a 4x4 pose, or to its parts, or to joints. What is left out is held.

        position, rpy, quaternion_xyzw, quaternion_wxyz: the tip's goal, in m and rad.
        arm_angle, self_motion: where the elbow goes, in rad.
        relative: add the goal to the present values, in the world's axes or the tool's.
        profile: by default a straight line; "free" finds a way round the obstacles.
        duration: in s; by default as fast as the limits allow.
        via, arc, blend, short_way: see docs/scenarios.md.

        With `replace=True` it takes over from the arm's running step, without a stop. With a
        `blend_radius` it goes on into the next step within that distance of its goal.
        """
        move = given(
            pose=pose, position=position, rpy=rpy, quaternion_xyzw=quaternion_xyzw,
            quaternion_wxyz=quaternion_wxyz, arm_angle=arm_angle, self_motion=self_motion,
            joints=joints, relative=relative, via=via, blend=blend, profile=profile,
            short_way=short_way, arc=arc,
        )  # fmt: skip
        return self.step(move=move, duration=duration, arm=arm, block=block, **keys)

    def follow(self, path: ArrayLike | str | PathLike[str], **keys: Any) -> Motion:
        """Plan the elbow over a hand path, given as 4x4 poses or a CSV file, and run it."""
        if isinstance(path, str | PathLike):
            from ulna.planning.files.reader import read_path

            state = self.state()
            held = state.arms.get(keys.get("arm", ""), None) or state.arm
            path = read_path(path, orientation=held.pose, arm=keys.get("arm") or "")
        poses: Any = path
        return self.step(path={"poses": [{"pose": pose} for pose in poses]}, **keys)

    def trajectory(
        self,
        recording: ArrayLike | str | PathLike[str],
        joints: ArrayLike | None = None,
        *,
        gripper: ArrayLike | bool = True,
        **keys: Any,
    ) -> Motion:
        """Replay a file, rows of a time and the joints, or times with `joints` and `gripper`."""
        from ulna.client.recordings import trajectory_step

        return self.step(**trajectory_step(self.description, recording, joints, gripper, keys))

    def gripper(
        self,
        width: float,
        *,
        speed: float | None = None,
        force: float | None = None,
        expect_object: bool | None = None,
        **keys: Any,
    ) -> Motion:
        """Move the fingers to an opening of `width` m, at `speed` m/s, with up to `force` N.

        With `expect_object`, the step fails unless they stop on something.
        """
        grip = given(width=width, speed=speed, force=force, expect_object=expect_object)
        return self.step(gripper=grip, **keys)

    def attach(self, name: str, **keys: Any) -> Motion:
        """Make an object of the scene go with the hand, as when a suction cup has taken it."""
        return self.step(attach=name, **keys)

    def detach(self, name: str, **keys: Any) -> Motion:
        """Leave a held object where it is. A loose one is taken to fall onto what is below it."""
        return self.step(detach=name, **keys)

    def stream_stick(
        self,
        stick: ArrayLike,
        dead_man: bool,
        *,
        arm: str | None = None,
        stamp: float | None = None,
        delay: float | None = None,
    ) -> None:
        """Send a remote `teleoperation` its stick: x, y, z, rx, ry, rz, and maybe the arm angle.

        Each is from -1 to 1. It does not wait for the cell, so a later call raises any refusal.
        """
        stamp = self.time() if stamp is None else stamp
        sample = {"stick": stick, "dead_man": dead_man, "stamp": stamp, "delay": delay}
        self._connection.post("stick", True, arm=arm, **sample)

    def stream_range(
        self, distance: float, normal: ArrayLike | None = None, *, arm: str | None = None
    ) -> None:
        """Send a range sensor's reading: m from the tip along its z axis, or inf for nothing.

        `normal` is the surface's, in the tip's frame. Any client may send these.
        """
        seen = None if distance == math.inf else distance
        self._connection.post("range", False, distance=seen, normal=normal, arm=arm)

    def cancel(self, arm: str | None = None) -> None:
        """Brake one arm or all, and drop their waiting steps. No reset is needed."""
        self._command("cancel", arm=arm)

    def set(self, arm: str | None = None, **parameters: Any) -> None:
        """Change the running step's redundancy, behaviours, impedance, compliance or the like."""
        self._command("set", arm=arm, parameters=parameters)

    def set_obstacle(self, name: str, **shape: Any) -> None:
        """Add an obstacle at once, or replace the one of that name. A mesh's file is read here."""
        if "file" in shape and "pieces" not in shape:
            from ulna.collision.obstacles import Obstacle, with_file_read

            shape = table(with_file_read(decode(shape, Obstacle)))
        self.set(obstacle={"name": name, **shape})

    def remove_obstacle(self, name: str) -> None:
        """Take the obstacle of that name out of the scene, at once."""
        self.set(remove_obstacle=name)

    def release(self) -> None:
        """Stop what this client started, and let another command."""
        self.request("release")


def connect(
    cell: str | None = None,
    *,
    key: KeyFile = None,
    server_key: KeyFile = None,
    timeout: float = 5.0,
    lease: float | None = None,
) -> Client:
    """Connect to the named cell, or to the only one. Waits up to `timeout` s for it to be up.

    key, server_key: for `tcp://host:port`, this client's `.key_secret` and the cell's `.key`.
    lease: the seconds of this client's silence after which the arms brake; 0.5, up to 5.
    """
    deadline = time.monotonic() + timeout
    while True:
        try:
            client = Client(cell, key=key, server_key=server_key, timeout=timeout, lease=lease)
            break
        except CellError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)
    while client.request("state")["state"] == "starting" and time.monotonic() < deadline:
        time.sleep(_POLL)
    return client
