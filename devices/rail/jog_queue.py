"""How GRBL moves one axis through a queue of jogs.

Each jog runs at its own feed, with ramps at a fixed acceleration, and the plan always ends at rest
at the last target. Motion is handed to the steppers 50 ms ahead, and that part is never replanned.
The emulator moves by this model, and the rail's driver predicts with it between status reports.
"""

import math
from collections import deque
from dataclasses import dataclass

BLOCKS = 15
SEGMENT = 0.01  # s
COMMITTED = 5 * SEGMENT
_NEAR = 1e-9


@dataclass(slots=True)
class _Block:
    target: float
    direction: float
    left: float  # m not yet handed to the steppers
    feed: float  # m/s
    exit: float = 0.0  # the greatest speed at its end that still allows the later blocks


class JogQueue:
    def __init__(self, position: float, acceleration: float) -> None:
        self.acceleration = acceleration
        self.blocks: deque[_Block] = deque()
        self._segments: deque[tuple[float, float, float, float]] = deque()  # time, x, v, a
        self.place(position)

    def place(self, position: float) -> None:
        """Stand at `position`, with nothing to do."""
        self.position = self.end = position
        self.speed = 0.0
        self.blocks.clear()
        self._segments.clear()
        self._into = 0.0  # s into the first segment
        self._ahead = 0.0  # s of segments still to run
        self._handed_speed = 0.0  # unsigned, at the end of the last segment

    @property
    def moving(self) -> bool:
        return bool(self._segments)

    @property
    def time_queued(self) -> float:
        """About how long the queue takes, leaving out the ramps."""
        return self._ahead + sum(block.left / block.feed for block in self.blocks)

    def add(self, target: float, feed: float) -> None:
        if abs(distance := target - self.end) < _NEAR:
            return
        self.blocks.append(_Block(target, math.copysign(1, distance), abs(distance), feed))
        self.end = target
        after = None
        for block in reversed(self.blocks):
            if after and after.direction == block.direction:
                stoppable = math.sqrt(after.exit**2 + 2 * self.acceleration * after.left)
                block.exit = min(block.feed, after.feed, stoppable)
            after = block
        self._commit()

    def cancel(self) -> None:
        """Brake after the committed motion, and forget the rest."""
        if self.blocks:
            block, speed = self.blocks[0], self._handed_speed
            left = speed**2 / (2 * self.acceleration)
            self.end = block.target + block.direction * (left - block.left)
            self.blocks.clear()
            if left > _NEAR:
                self.blocks.append(_Block(self.end, block.direction, left, speed))
            else:
                self._handed_speed = 0.0

    def advance(self, time: float) -> None:
        while self._segments:
            duration, position, speed, acceleration = self._segments[0]
            step = min(time, duration - self._into)
            self._into, self._ahead, time = self._into + step, self._ahead - step, time - step
            self._commit()
            if self._into < duration - _NEAR:
                self.speed = speed + acceleration * self._into
                self.position = position + (speed + self.speed) / 2 * self._into
                return
            self._segments.popleft()
            self._into = 0.0
        self.position, self.speed, self._ahead = self.end, 0.0, 0.0

    def _commit(self) -> None:
        while self.blocks and self._ahead < COMMITTED:
            block, speed = self.blocks[0], self._handed_speed
            duration, acceleration = self._next_phase(block, speed)
            duration, sign = min(duration, SEGMENT), block.direction
            start = block.target - sign * block.left
            self._segments.append((duration, start, sign * speed, sign * acceleration))
            self._ahead += duration
            self._handed_speed = max(speed + acceleration * duration, 0.0)
            block.left -= (speed + self._handed_speed) / 2 * duration
            if block.left < _NEAR:
                self._handed_speed = min(self._handed_speed, block.exit)
                self.blocks.popleft()

    def _next_phase(self, block: _Block, speed: float) -> tuple[float, float]:
        """How long the present side of the block's trapezoid lasts, and its acceleration."""
        a = self.acceleration
        spare = block.left - (speed**2 - block.exit**2) / (2 * a)
        if spare < _NEAR / 2:
            # At the rate that uses up the block exactly, whatever rounding has done.
            duration = 2 * block.left / (speed + block.exit)
            return duration, (block.exit - speed) / duration
        if speed < block.feed * (1 - 1e-9):
            peak = min(block.feed, math.sqrt(speed**2 + a * min(spare, 2 * block.left)))
            return (peak - speed) / a, a
        return min(spare, block.left) / speed, 0.0
