"""What the driver can talk to. `base.py` is the interface."""
