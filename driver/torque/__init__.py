"""Torque mode: the law that makes the arm a spring about the driver's checked reference."""
