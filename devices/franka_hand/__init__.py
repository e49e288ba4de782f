"""The Franka Hand."""
