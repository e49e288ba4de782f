"""What the simulator publishes about the world, each under the thing's own name."""

from ulna.shm.layouts import layout, pose, scalar

DOOR = layout("simDoor", scalar("door_angle"), scalar("door_rate"))
OBJECT = layout("simObject", pose("pose"))
