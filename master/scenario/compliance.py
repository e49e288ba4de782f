"""The gains that a step gives an arm in torque mode."""

from ulna.common.errors import InputError
from ulna.common.jit import Record
from ulna.driver.torque.compliance import Compliance
from ulna.master.scenario.arms import CellArm
from ulna.master.scenario.steps import Parameters
from ulna.trajectory.behaviours.base import mask
from ulna.trajectory.behaviours.guide import Guide
from ulna.trajectory.behaviours.impedance import Impedance

_LOCKED = 6000.0, 250.0, 250.0  # the stiffness of the axes that are not guided, unless it is given


def _guide(given: Parameters) -> Guide | None:
    return next((each for each in given.behaviours or () if isinstance(each, Guide)), None)


def check_compliance(member: CellArm, given: Parameters) -> None:
    if member.spec.driver.mode != "torque" and (given.compliance or _guide(given)):
        key, what = ("compliance", "is") if given.compliance else ("behaviours", "guide is")
        cure = f'Give {member.arm.name} driver = {{ mode = "torque" }}.'
        raise InputError(f"{what} for an arm in torque mode", cure, key=key)


def pack_gains(member: CellArm, given: Parameters) -> Record:
    compliance, n = given.compliance or member.spec.compliance or Compliance(), member.arm.model.n
    if guide := _guide(given):
        gains, frame = compliance.pack(n, _LOCKED), (given.impedance or Impedance()).frame
        gains["in_tool"], gains["axes"] = frame.fixed_in == "tool", frame.matrix()[:3, :3]
        guide.soften(gains["stiffness"], mask(guide.axes))
        gains["integral"] = 0.0  # it would push back at whoever holds the arm
    else:
        gains = compliance.pack(n)
    # A behaviour's acceleration answers what the arm senses. Fed forward, it would close a loop.
    gains["feed_forward"] = not given.behaviours
    return gains
