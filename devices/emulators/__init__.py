"""The devices' side of each protocol, acted out from the simulated world."""
