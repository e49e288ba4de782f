"""A cell as a LeRobot robot or teleoperator. Only `plugin` imports LeRobot."""
