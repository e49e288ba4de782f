"""The sizes of per-joint arrays. Every kernel depends on them, so an edit here recompiles all."""

MAX_JOINTS = 32
MAX_SPARE = MAX_JOINTS - 6  # joints beyond the six that a pose needs
MAX_ARMS = 32
