"""Every behaviour, one to a line. They add their inputs in this order."""

# ruff: noqa: F401, I001
from ulna.trajectory.behaviours.base import Definition

from ulna.trajectory.behaviours.force import FORCE_CONTROL
from ulna.trajectory.behaviours.teleoperation import TELEOPERATION
from ulna.trajectory.behaviours.dither import DITHER
from ulna.trajectory.behaviours.proximity import PROXIMITY
from ulna.trajectory.behaviours.visual import VISUAL
from ulna.trajectory.behaviours.singularity import SINGULARITY  # it opposes the inputs above
from ulna.trajectory.behaviours.joint_limits import JOINT_LIMITS
from ulna.trajectory.behaviours.obstacles import OBSTACLES
from ulna.trajectory.behaviours.manipulability import MANIPULABILITY
from ulna.trajectory.behaviours.squeeze import SQUEEZE

TABLE = {each.tag: each for each in list(globals().values()) if isinstance(each, Definition)}
