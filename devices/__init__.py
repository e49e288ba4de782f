"""Force sensor, gripper, rail and joystick: a process each, on the device's own protocol."""
