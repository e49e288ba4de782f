"""The arm in the MuJoCo process."""

from ulna.driver.backends.base import Backend
from ulna.shm.layouts import SERVO, SIM_STATE


class Sim(Backend):
    hardware = False
    takes_torque = True

    def open(self) -> None:
        self._state = self.bus.reader(self.arm.name, SIM_STATE)
        self._servo = self.bus.writer(self.arm.name, SERVO)
        self.measured, self.command = self._state.data, self._servo.data  # nothing to copy

    def read(self, now: int) -> bool:
        fresh = self._state.poll()
        if fresh and self._force:  # a preview stands in for a back end that senses force
            self.report_force(now, self.measured["wrench"], compensated=False)
        return fresh

    def write(self, now: int) -> None:
        self._servo.publish(now)
