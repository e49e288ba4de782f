"""The gains that a step gives an arm in torque mode."""

import math

from ulna.common.errors import InputError
from ulna.common.jit import Record
from ulna.driver.torque.compliance import GROUPS, Compliance
from ulna.master.scenario.arms import CellArm
from ulna.master.scenario.steps import Parameters, Step
from ulna.trajectory.behaviours.base import mask
from ulna.trajectory.behaviours.force import Force
from ulna.trajectory.behaviours.guide import Guide
from ulna.trajectory.behaviours.impedance import Impedance
from ulna.trajectory.behaviours.squeeze import Squeeze

_LOCKED = 6000.0, 250.0, 250.0  # the stiffness of the axes that are not guided, unless it is given


def _guide(given: Parameters) -> Guide | None:
    return next((each for each in given.behaviours or () if isinstance(each, Guide)), None)


def _compliance(member: CellArm, given: Parameters) -> Compliance:
    return given.compliance or member.spec.compliance or Compliance()


def _exerted(given: Parameters) -> tuple[float, float]:
    """The force and the torque that the behaviours ask of one hand, at most."""
    force = torque = 0.0
    for each in given.behaviours or ():
        if isinstance(each, Force):
            force, torque = force + math.hypot(*each.force), math.hypot(*each.torque)
        elif isinstance(each, Squeeze):
            force += abs(each.force)
    return force, torque


def check_compliance(member: CellArm, given: Parameters) -> None:
    if member.spec.driver.mode != "torque" and (given.compliance or _guide(given)):
        key, what = ("compliance", "is") if given.compliance else ("behaviours", "guide is")
        cure = f'Give {member.arm.name} driver = {{ mode = "torque" }}.'
        raise InputError(f"{what} for an arm in torque mode", cure, key=key)
    # A change that gives no compliance keeps one that is not known here.
    if member.spec.driver.mode == "torque" and (given.compliance or isinstance(given, Step)):
        for key, asked in zip(("max_force", "max_torque"), _exerted(given), strict=True):
            if asked > (most := getattr(_compliance(member, given), key)):
                problem = f"ask for {asked:g}, and the arm's springs exert at most {most:g}"
                raise InputError(problem, f"Raise {key} under compliance.", key="behaviours")


def _allow_for_pressing(gains: Record, given: Parameters) -> None:
    """A spring exerts a force by being stretched, and that is no error."""
    keys, caps = ("tolerance", "angular_tolerance"), (gains["max_force"], gains["max_torque"])
    for key, axes, asked, cap in zip(keys, GROUPS, _exerted(given), caps, strict=False):
        springs = gains["stiffness"][axes]
        if asked and gains["by_joints"]:
            gains[key] = math.inf  # the hand's stiffness depends on the posture
        elif springs.any():
            gains[key] += min(asked, cap) / springs[springs > 0].min()


def pack_gains(member: CellArm, given: Parameters) -> Record:
    compliance, n = _compliance(member, given), member.arm.model.n
    if guide := _guide(given):
        gains, frame = compliance.pack(n, _LOCKED), (given.impedance or Impedance()).frame
        gains["in_tool"], gains["axes"] = frame.fixed_in == "tool", frame.matrix()[:3, :3]
        guide.soften(gains["stiffness"], mask(guide.axes))
        gains["integral"] = 0.0  # it would push back at whoever holds the arm
        gains["tolerance"] = gains["angular_tolerance"] = math.inf
    else:
        gains = compliance.pack(n)
        _allow_for_pressing(gains, given)
    # A behaviour's acceleration answers what the arm senses. Fed forward, it would close a loop.
    gains["feed_forward"] = not given.behaviours
    return gains
