"""The trajectory process: turns every unit's `aGoal` into every arm's `rrGoal`, on one clock."""

from collections.abc import Mapping, Sequence
from itertools import permutations

from ulna.common.jit import Record
from ulna.shm.bus import Bus
from ulna.shm.goals import Result
from ulna.shm.layouts import CONTROL, HEARTBEAT
from ulna.shm.process import SECOND, Timing
from ulna.trajectory.arm import ArmControl, ArmSetup
from ulna.trajectory.channels import OBSTACLES
from ulna.trajectory.grasp import Grasp
from ulna.trajectory.mover import Mover
from ulna.trajectory.override import Override

NAME = "trajectory"
_MASTER_TIMEOUT = SECOND
_OBSERVED = SECOND // 100  # ns between the wrenches that clients see, while no step uses force
_MOST_REPLAYED = SECOND // 10  # ns of lost ticks; after more, the driver has latched a fault


class Trajectory:
    def __init__(
        self,
        bus: Bus,
        setups: Sequence[ArmSetup],
        groups: Mapping[str, Sequence[str]],
        timing: Timing,
        diagnose_period: int,
    ) -> None:
        self._bus, self._log, self._timing = bus, bus.log(NAME), timing
        self._control = bus.reader("cell", CONTROL)
        self._obstacles = bus.reader("cell", OBSTACLES)
        self._master = bus.reader("master", HEARTBEAT)
        dt = timing.trajectory / SECOND
        arms = {setup.arm.name: ArmControl(bus, setup, timing, self._log) for setup in setups}
        self._arms = list(arms.values())
        for index, arm in enumerate(self._arms):
            arm.resolver.set_index(index)
        for one, other in permutations(setups, 2):
            if one.can_meet(other):
                arms[one.arm.name].resolver.watch(arms[other.arm.name].resolver)
        self._grasps = [
            Grasp(bus, name, [arms[a] for a in group], dt) for name, group in groups.items()
        ]
        units: list[ArmControl | Grasp] = [*self._arms, *self._grasps]
        self._override = Override(bus, self._arms, dt)
        self._movers = [Mover(bus, unit, self._override, dt) for unit in units]
        self._own = dict(zip(self._arms, self._movers, strict=False))
        self._carriers = list(zip(self._grasps, self._movers[len(arms) :], strict=True))
        self._active = list(self._own.values())  # each arm belongs to exactly one of these
        self._diagnose_period = diagnose_period
        self._last = self._driver_ticks = self._master_silence = self._unwatched = 0
        self._halted = self._master_lost = False

    def tick(self, now: int) -> None:
        overdue = faulted = False
        for arm in self._arms:
            overdue |= arm.sense(now)
            faulted |= arm.faulted
        if self._control.poll():
            self._override.take_orders(now)
            self._take_orders()
        self._watch_master(now)
        if faulted or self._halted or self._master_lost:
            for mover in self._active:
                mover.stop(Result.STOPPED, "stopped")

        for _ in range(self._steps_due(now)):
            self._override.advance(now)
            for arm in self._arms:
                arm.remember_speeds()
            for mover in self._active:
                mover.step(now, overdue)

        diagnose = now % self._diagnose_period < self._timing.trajectory
        for mover in self._active:
            for arm in mover.unit.arms:
                arm.publish(now, diagnose, mover.valid_for)
        for mover in self._active if diagnose or now % _OBSERVED < self._timing.trajectory else ():
            mover.merger.observe(now)
        for grasp, mover in self._carriers:
            grasp.publish(now, diagnose, mover.merger.squeeze, mover.merger.internal_torque)

    def _take_orders(self) -> None:
        self._halted = bool(self._control.data["halt"])
        if self._obstacles.poll():
            self._take_scene(self._obstacles.data)
        for arm in self._arms:
            arm.take_settings()
        for mover in self._movers:
            if mover.take_orders() and mover not in self._active:
                self._hand_over(mover)

    def _take_scene(self, scene: Record) -> None:
        obstacles, hands = scene["all"][: scene["count"]], scene["hands"]
        for index, arm in enumerate(self._arms):
            arm.take_scene(obstacles, hands[index])
            if arm.resolver.holds:  # which may reach arms that the arm itself never could
                for other in self._arms:
                    if other is not arm and not arm.resolver.watches(other.resolver):
                        arm.resolver.watch(other.resolver)
                        other.resolver.watch(arm.resolver)
        for mover in self._movers:
            mover.merger.carry([hands[self._arms.index(arm)] for arm in mover.unit.arms])

    def _hand_over(self, mover: Mover) -> None:
        """Give the mover its arms. If one is taken from a group, that whole group lets go."""
        wanted = set(mover.unit.arms)
        for other in [m for m in self._active if wanted.intersection(m.unit.arms)]:
            self._active.remove(other)
            other.stop(Result.STOPPED, "stopped")
            if isinstance(other.unit, Grasp):
                other.unit.release()
                self._active += [self._own[arm] for arm in other.unit.arms if arm not in wanted]
        self._active.append(mover)

    def _watch_master(self, now: int) -> None:
        """Counted in this process's own ticks, so a pause of the whole machine does not count."""
        self._unwatched += self._timing.trajectory
        if self._unwatched >= _MASTER_TIMEOUT // 20:
            self._master_silence = (
                0 if self._master.poll() else self._master_silence + self._unwatched
            )
            self._unwatched = 0
        lost = self._bus.orphaned or self._master_silence > _MASTER_TIMEOUT
        if lost and not self._master_lost:
            what = "died" if self._bus.orphaned else "stopped responding"
            self._log.fault(now, f"the master process {what}")
        self._master_lost = lost

    def _steps_due(self, now: int) -> int:
        """One period, and one more for each tick that this process lost but the driver did not."""
        period = self._timing.trajectory
        slept, self._last = now - self._last, now
        ticks = self._arms[0].state.header[0]
        driven, self._driver_ticks = ticks - self._driver_ticks, ticks
        if slept <= period:
            return 1
        return max(1, round(min(slept, driven * self._timing.servo, _MOST_REPLAYED) / period))

    def close(self) -> None:
        pass
