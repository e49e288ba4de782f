"""What an FR3's control unit does with commands, by libfranka's documentation and headers."""

import numpy as np

DT, EPS = 0.001, 0.001
# speed limit, offset, gain, upper end, lower end: computeUpperLimitsJointVelocity and its twin
SPEED, OFFSET, GAIN, UPPER, LOWER = np.transpose(
    [
        (2.62, 0.30, 12.0, 2.75010, -2.75010),
        (2.62, 0.20, 5.17, 1.79180, -1.79180),
        (2.62, 0.20, 7.00, 2.90650, -2.90650),
        (2.62, 0.30, 8.00, -0.1458, -3.04810),
        (5.26, 0.35, 34.0, 2.81010, -2.81010),
        (4.18, 0.35, 11.0, 4.52050, 0.54092),
        (5.26, 0.35, 34.0, 3.01960, -3.01960),
    ]
)
# offset, upper end, lower end from system 5.9 on, in the same formula with the same speed and gain
PRESENT = np.transpose(
    [
        (0.6599, 2.9007, -2.9007),
        (0.2517, 1.8361, -1.8361),
        (0.2000, 2.9007, -2.9007),
        (0.3533, -0.1169, -3.0770),
        (0.5757, 2.8763, -2.8763),
        (0.4878, 4.6216, 0.4398),
        (0.4628, 3.0508, -3.0508),
    ]
)


def speed_limits(q, offset=OFFSET, upper=UPPER, lower=LOWER):
    """Upwards and downwards."""
    room = np.maximum(0, [upper - q, q - lower])
    return np.clip(np.sqrt(GAIN * room) - offset, 0, SPEED)


class ControlUnit:
    def __init__(self, q):
        self.state = np.array([q, np.zeros(7), np.zeros(7)])
        self.violations, self.cycles = [], 0

    def cycle(self, q=None, dq=None):
        """Take a position or a velocity. With neither, the packet was lost."""
        q0, v0, a0 = self.state
        v = (q - q0) / DT if q is not None else dq if dq is not None else v0 + a0 * DT
        q, a = q0 + v * DT, (v - v0) / DT
        most = np.minimum(speed_limits(q), speed_limits(q, *PRESENT)) - EPS
        excesses = {
            "velocity": np.maximum(v - most[0], -v - most[1]),
            "acceleration": abs(a) - (10 - EPS),
            "jerk": abs(a - a0) / DT - (5000 - EPS),
        }
        for name, excess in excesses.items():
            if not excess.max() <= 0:
                self.violations.append(f"{name}, joint {excess.argmax() + 1}, cycle {self.cycles}")
        self.state, self.cycles = np.array([q, v, a]), self.cycles + 1
