"""Force sensors, grippers, the rail and joysticks, with their emulators."""
