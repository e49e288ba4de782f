"""Wrist force sensors: the Robotiq FT 300 and the ATI Net F/T."""

from ulna.common.moved import former_module

__getattr__ = former_module(__name__)
