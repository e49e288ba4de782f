"""Concurrent behaviours, merged in one impedance equation (US patent 5,499,320)."""
