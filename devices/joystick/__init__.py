"""Joysticks, 3D mice and keyboards, through Linux input events."""

from ulna.common.moved import former_module

__getattr__ = former_module(__name__)
