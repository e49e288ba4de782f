"""Runs one of LeRobot's commands with a gamepad of SDL's own making, in LeRobot's environment.

    python virtual_gamepad.py lerobot-record --teleop.type=gamepad ...

The left stick is held half to the left, and the left trigger is pulled.
"""

import ctypes
import os
import runpy
import sys
from pathlib import Path

import pygame

GAME_CONTROLLER, AXES, BUTTONS, HATS = 1, 6, 15, 0
HELD = {0: -16384, 4: 32767, 5: -32768}  # by axis: the left stick's x, and the two triggers

os.environ.update(SDL_VIDEODRIVER="dummy", SDL_AUDIODRIVER="dummy")
pygame.init()
sdl = ctypes.CDLL(next(Path(pygame.__file__).parents[1].glob("pygame_ce.libs/libSDL2-*")))
sdl.SDL_JoystickOpen.restype = ctypes.c_void_p
index = sdl.SDL_JoystickAttachVirtual(GAME_CONTROLLER, AXES, BUTTONS, HATS)
joystick = ctypes.c_void_p(sdl.SDL_JoystickOpen(index))
for axis, value in HELD.items():
    sdl.SDL_JoystickSetVirtualAxis(joystick, axis, ctypes.c_int16(value))

sys.argv = sys.argv[1:]
runpy.run_path(str(Path(sys.executable).with_name(sys.argv[0])), run_name="__main__")
