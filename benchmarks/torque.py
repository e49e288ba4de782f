"""The whole torque law beside Pinocchio's dynamics calls alone, each called from Python.

    python -m benchmarks.torque [--rounds 51]

Ulna's side is the driver's own compiled call: the mass matrix, the inverse dynamics, the Jacobians,
the springs, dampers and null space, the walls at the joints and the floor, and the limits. It takes
the links' poses from the servo cycle, which finds them in every mode. Pinocchio's side is `crba`,
`nonLinearEffects` and `computeFrameJacobian` on the same arm. The rounds alternate, each at another
posture, with the arm moving and off its reference.
"""

import argparse
from dataclasses import replace

import numpy as np
import pinocchio

import ulna
from benchmarks.peer_steps import step_time
from ulna.collision.shapes import SHAPE
from ulna.driver.records import FOLLOWING
from ulna.driver.setup import driver_record
from ulna.driver.spec import DriverSpec
from ulna.driver.torque.compliance import COMPLIANCE
from ulna.driver.torque.control import law_record
from ulna.driver.torque.tick import tick
from ulna.kinematics.arm import Arm, Tool
from ulna.kinematics.export import to_urdf
from ulna.shm.direct import bind
from ulna.shm.layouts import A_STATE, CONTROL, DEFLECTION, SERVO
from ulna.shm.process import Timing

TARGET = 1.0  # of Pinocchio's three calls
_CALLS = 200


def ours(model, q, qd):
    arm, spec = Arm("arm", model, q, Tool()), DriverSpec(mode="torque")
    driver = driver_record(arm, spec, Timing(1_000_000, 1_000_000))
    layouts = COMPLIANCE, CONTROL, SERVO, A_STATE, DEFLECTION
    orders, control, command, state, report = (np.zeros(1, each.dtype) for each in layouts)
    state["generation"], state["driver_state"] = 1, FOLLOWING
    state["q"][0, : model.n], state["qd"][0, : model.n] = q, qd
    driver["motion"]["q"][: model.n], driver["motion"]["qd"][: model.n] = q + 0.01, qd
    law = law_record(arm, spec, driver["motion"], 0)
    inputs = driver.base, model.chain.base, model.placed(q).base, orders, np.zeros(1, SHAPE)
    return bind(tick, law, *inputs, control, command, state, report, then=(0,))


def theirs(model):
    robot = pinocchio.buildModelFromXML(to_urdf(model))
    data, frame = robot.createData(), robot.nframes - 1
    crba, bias, jacobian = (
        pinocchio.crba,
        pinocchio.nonLinearEffects,
        pinocchio.computeFrameJacobian,
    )

    def dynamics(q, qd):
        crba(robot, data, q)
        bias(robot, data, q, qd)
        jacobian(robot, data, q, frame)

    return dynamics


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=51)
    rounds, random = parser.parse_args().rounds, np.random.default_rng(0)
    model = replace(ulna.load_model("fr3"), floor=0.0)
    dynamics, times = theirs(model), []
    for _ in range(rounds):
        q, qd = model.home + random.uniform(-0.4, 0.4, model.n), random.uniform(-1, 1, model.n)
        law = ours(model, q, qd)
        times.append([step_time(law, [(0,)] * _CALLS), step_time(dynamics, [(q, qd)] * _CALLS)])
    (mine, other), ratio = (
        1e6 * np.median(times, axis=0),
        np.median(np.divide(*np.transpose(times))),
    )
    print(f"{model.name}, {rounds} rounds")
    print(f"Ulna's torque law {mine:.2f} us, Pinocchio {pinocchio.__version__} {other:.2f} us")
    print(f"The ratio is {ratio:.2f}, and the target at most {TARGET:g}.")


if __name__ == "__main__":
    main()
