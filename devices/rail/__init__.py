"""A linear rail on a GRBL controller."""

from ulna.common.moved import former_module

__getattr__ = former_module(__name__)
