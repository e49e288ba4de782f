"""An arm with no physics, which is wherever it was last told to be. For measuring rates."""

from ulna.driver.backends.base import Backend


class Ideal(Backend):
    hardware = False

    def open(self) -> None:
        self.q[:] = self.arm.start[self.joints]

    def read(self, now: int) -> bool:
        return True

    def write(self, now: int) -> None:
        self.q[:] = self.cmd
        self.qd[:] = self.cmd_qd
