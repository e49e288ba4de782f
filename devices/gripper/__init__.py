"""The Robotiq 2F gripper."""

from ulna.common.moved import former_module

__getattr__ = former_module(__name__)
