"""From scenario files to checked settings. `loading.py` is the way in."""

from ulna.common.moved import former_module

__getattr__ = former_module(__name__)
