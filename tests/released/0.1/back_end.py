"""A third party's back end, for an arm that is always where it was last told to be."""

import numpy as np

from ulna import InputError
from ulna.driver import Backend, Limits

STANDING = [0.3, 0.5, 0, -1.2, 0, 0.8, 0]


class PaperArm(Backend):
    hardware = True
    provides_force = True
    own_clock = False

    @classmethod
    def check(cls, arm, spec, timing):
        if arm.model.n != 7 or not spec.address or timing.servo != 2_500_000:
            raise InputError("does not suit this arm", "Use another.", key="model")

    @classmethod
    def restrict(cls, limits: Limits):
        assert len(limits.lower) == len(limits.upper) == len(limits.acceleration) == 7
        np.minimum(limits.velocity, 0.5, out=limits.velocity)

    def log(self, word):
        with open(self.spec.address, "a") as journal:
            print(word, file=journal)

    def open(self):
        self.at = np.array(STANDING)
        self.log("open")

    def read(self, now):
        self.q[:], self.qd[:], self.torque[:] = self.at, self.cmd_qd, 0.0
        self.report_force(now, [0, 0, 2, 0, 0, 0], compensated=True)
        return True

    def write(self, now):
        self.at[:] = self.at + self.cmd_qd * self.period if self.by_velocity else self.cmd

    def close(self):
        self.log("close")
