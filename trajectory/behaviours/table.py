"""Every behaviour, one to a line. They add their inputs in this order."""

# ruff: noqa: F401, I001
from ulna.trajectory.behaviours.base import Definition

from ulna.trajectory.behaviours.force import track_force
from ulna.trajectory.behaviours.teleoperation import teleoperate
from ulna.trajectory.behaviours.guide import guide
from ulna.trajectory.behaviours.dither import dither
from ulna.trajectory.behaviours.spiral import spiral
from ulna.trajectory.behaviours.proximity import keep_distance
from ulna.trajectory.behaviours.visual import track_target
from ulna.trajectory.behaviours.singularity import avoid_singularity  # opposes the inputs above
from ulna.trajectory.behaviours.joint_limits import avoid_joint_limits
from ulna.trajectory.behaviours.obstacles import avoid_obstacles
from ulna.trajectory.behaviours.manipulability import seek_manipulability
from ulna.trajectory.behaviours.squeeze import SQUEEZE

TABLE = {each.tag: each for each in list(globals().values()) if isinstance(each, Definition)}
