"""The capture process and the black box."""
