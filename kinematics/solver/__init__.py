"""The compiled step behind `Resolver`. Start reading at `step.py`."""
