"""LeRobot's robot `ulna` and its teleoperator `ulna_leader`.

LeRobot shows the comment above each field of a configuration in its `--help`. It looks for
inherited fields in the first base class alone.
"""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from lerobot.cameras import CameraConfig, DepthCamera, make_cameras_from_configs
from lerobot.robots import Robot, RobotConfig
from lerobot.teleoperators import Teleoperator, TeleoperatorConfig
from lerobot.utils.decorators import check_if_already_connected, check_if_not_connected

from ulna.bridges.lerobot.cell import Address
from ulna.bridges.lerobot.follower import Follower, FollowerOptions
from ulna.bridges.lerobot.leader import Leader
from ulna.bridges.lerobot.priority import forgo_real_time
from ulna.client import CellError
from ulna.common.errors import UlnaError


@RobotConfig.register_subclass("ulna")
@dataclass(kw_only=True)
class UlnaRobotConfig(FollowerOptions, RobotConfig):
    """A cell that `ulna serve` runs, and LeRobot's cameras."""

    # LeRobot's cameras, by name
    cameras: dict[str, CameraConfig] = field(default_factory=dict)


@TeleoperatorConfig.register_subclass("ulna_leader")
@dataclass(kw_only=True)
class UlnaLeaderConfig(Address, TeleoperatorConfig):
    """A second cell, whose arms the robot's follow."""

    # The cell's name, or its tcp://host:port
    cell: str | None = "leader"
    # The arms to use; by default, all
    arms: list[str] = field(default_factory=list)
    # Let the arms be led by hand, in torque mode. If false, another client may move them.
    guide: bool = True


class _Device:
    """What the robot and the teleoperator share. A cell needs no calibration from LeRobot."""

    _connections: ExitStack | None = None
    is_calibrated = True

    @property
    def is_connected(self) -> bool:
        return self._connections is not None

    def calibrate(self) -> None:
        """There is nothing to do."""

    def configure(self) -> None:
        """There is nothing to do: the scenario configures the cell."""

    def disconnect(self) -> None:
        """Let go of the cell, whose arms stay where they are."""
        connections, self._connections = self._connections, None
        if connections:
            connections.close()


class UlnaRobot(_Device, Robot):
    """One or more arms of a cell, with their grippers. Values are in metres and radians."""

    config_class = UlnaRobotConfig
    name = "ulna"
    supports_position_hold = True
    record_sent_action = True  # so a gamepad's deltas are recorded as joints or poses

    def __init__(self, config: UlnaRobotConfig) -> None:
        super().__init__(config)
        self.config = config
        self.cameras = make_cameras_from_configs(config.cameras)
        if self.cameras and sys.platform == "linux" and os.geteuid() == 0:
            forgo_real_time()

    @cached_property
    def _keys(self) -> tuple[list[str], list[str]]:
        """LeRobot asks for the features before it connects."""
        with self.config.open() as cell:
            follower = Follower(cell, self.config)
        return follower.observation_keys, follower.action_keys

    @property
    def observation_features(self) -> dict[str, Any]:
        images = {key: shape for key, shape, _ in self._images()}
        return dict.fromkeys(self._keys[0], float) | images

    @property
    def action_features(self) -> dict[str, type]:
        return dict.fromkeys(self._keys[1], float)

    def _images(self) -> Iterator[tuple[str, tuple[int, ...], Callable[[], Any]]]:
        """Each image's name, its shape, and the function that reads it."""
        for key, camera in self.cameras.items():
            if getattr(camera, "use_rgb", True):
                yield key, (camera.height, camera.width, 3), camera.read_latest
            if isinstance(camera, DepthCamera) and camera.use_depth:
                yield f"{key}_depth", (camera.height, camera.width, 1), camera.read_latest_depth

    @check_if_already_connected
    def connect(self, calibrate: bool = True) -> None:
        """Connect to the cell and the cameras. Nothing moves."""
        with ExitStack() as opened:
            cell = opened.enter_context(self.config.open())
            self._follower = Follower(cell, self.config)
            for camera in self.cameras.values():
                camera.connect()
                opened.callback(camera.disconnect)
            opened.enter_context(suppress(CellError))  # a cell that has gone has nothing to finish
            opened.callback(self._follower.finish)
            self._connections = opened.pop_all()

    @check_if_not_connected
    def get_observation(self) -> dict[str, Any]:
        return self._follower.observe() | {key: read() for key, _, read in self._images()}

    @check_if_not_connected
    def send_action(self, action: dict[str, Any]) -> dict[str, float]:
        """Send joints, a pose or a gamepad's deltas. It blocks while it approaches a far action."""
        return self._follower.send(action)


class UlnaLeader(_Device, Teleoperator):
    """The arms of a cell as the source of actions."""

    config_class = UlnaLeaderConfig
    name = "ulna_leader"

    def __init__(self, config: UlnaLeaderConfig) -> None:
        super().__init__(config)
        self.config = config

    @cached_property
    def action_features(self) -> dict[str, type]:
        with self.config.open() as cell:
            return dict.fromkeys(Leader(cell, self.config.arms).read(), float)

    @property
    def feedback_features(self) -> dict[str, type]:
        return {}

    @check_if_already_connected
    def connect(self, calibrate: bool = True) -> None:
        """Connect to the cell. With `guide`, its arms then yield to a hand."""
        with ExitStack() as opened:
            self._leader = Leader(opened.enter_context(self.config.open()), self.config.arms)
            if self.config.guide:
                self._leader.guide()
            self._connections = opened.pop_all()

    @check_if_not_connected
    def get_action(self) -> dict[str, float]:
        return self._leader.read()

    def send_feedback(self, feedback: dict[str, Any]) -> None:
        """The leader takes no feedback."""


def _print_plainly(usual: Callable[..., Any], kind: type, error: BaseException, trace: Any) -> None:
    if isinstance(error, UlnaError):
        print(f"error: {error}", file=sys.stderr)
    else:
        usual(kind, error, trace)


# LeRobot's commands catch nothing, so a stop would end in a traceback. Scripts keep theirs.
if Path(sys.argv[0]).name.startswith(("lerobot-", "lerobot_")):
    sys.excepthook = partial(_print_plainly, sys.excepthook)
