"""LeRobot imports this module as it starts, which registers `ulna` and `ulna_leader`."""

from ulna.bridges.lerobot.plugin import UlnaLeader, UlnaLeaderConfig, UlnaRobot, UlnaRobotConfig

__all__ = ["UlnaLeader", "UlnaLeaderConfig", "UlnaRobot", "UlnaRobotConfig"]
