"""Thin links to other tools: ROS 2, LeRobot and Gymnasium. Each needs an extra of its own."""
