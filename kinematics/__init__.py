"""Models, kinematics and the redundancy solver. Knows nothing of processes."""
