"""Makes LeRobot's actions of a cell's arms, which a person leads by hand."""

from collections.abc import Sequence

from ulna.bridges.lerobot.cell import Monitor
from ulna.bridges.lerobot.features import Values, arm_features
from ulna.client import CellError, Client, Motion

_DAY = 86400.0  # s


class Leader:
    """A cell as LeRobot's teleoperator. An action has both the joints and the pose."""

    def __init__(self, cell: Client, arms: Sequence[str] = ()) -> None:
        self._cell, self._monitor = cell, Monitor(cell)
        self._arms = arm_features(cell.description, arms)
        self._guiding: list[Motion] = []

    def guide(self) -> None:
        """Let the arms be led by hand, until the client closes or a day has passed."""
        self._guiding = [
            self._cell.step(
                arm=arm.name, duration=_DAY, behaviours=[{"type": "guide"}], block=False
            )
            for arm in self._arms
        ]

    def read(self) -> Values:
        """Where the arms are."""
        state = self._monitor.state()
        values: Values = {}
        for motion in self._guiding:
            if motion.numbers[0] not in state.running and motion.done:
                raise CellError(f"the leader can be led no further: {motion.wait()['reason']}")
        for arm in self._arms:
            values |= arm.measured(state.arms[arm.name])
        return values
