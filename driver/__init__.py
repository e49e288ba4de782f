"""The servo-rate loop, its safety checks and the arm back ends."""
