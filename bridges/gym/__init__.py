"""A Gymnasium environment over any cell. Importing this registers it as `Ulna-v0`."""

from importlib.util import find_spec

from ulna.common.errors import UlnaError

if not find_spec("gymnasium"):
    raise UlnaError("Gymnasium is not installed. In Ulna's checkout: pip install '.[gym]'")

import gymnasium

from ulna.bridges.gym.environment import CellEnv

__all__ = ["CellEnv"]

gymnasium.register("Ulna-v0", "ulna.bridges.gym:CellEnv")
