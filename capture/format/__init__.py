"""The files of a capture: MCAP, with ROS 2 messages."""
