"""The servo loop: the only process that talks to the arm, and the last line of safety."""

from ulna.driver.backends.base import Backend, Limits

__all__ = ["Backend", "Limits"]
