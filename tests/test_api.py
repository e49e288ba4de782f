"""docs/api.md covers every public name, and is what the docstrings make."""

import runpy
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from types import SimpleNamespace

api = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "docs/api.py")))


def test_the_page_is_current():
    current = api.PAGE.read_text(encoding="utf-8") == api.page()
    assert current, "A docstring or a signature has changed. Run: python docs/api.py"


def test_every_public_name_has_an_entry():
    listed = [resolve_name(name) for name in api.names()]
    for module in map(import_module, ("ulna", "ulna.client", "ulna.driver")):
        missing = [name for name in module.__all__ if getattr(module, name) not in listed]
        assert not missing, "Add them to SECTIONS in docs/api.py"


def test_every_name_method_and_attribute_is_described():
    assert [each for name in api.names() for each in api.undescribed(name)] == []


def test_what_lacks_a_description_is_found(tmp_path, monkeypatch):
    (tmp_path / "half_described.py").write_text('''
class Thing:
    """It has a `size`."""

    bare: int
    beside: int  # kg
    # m
    above: int = 1

    def __init__(self):
        self.size = self.colour = self._own = 0

    def silent(self): ...

    @property
    def hidden(self): ...
''')
    monkeypatch.syspath_prepend(tmp_path)
    missing = {name.rpartition(".")[2] for name in api.undescribed("half_described.Thing")}
    assert missing == {"bare", "colour", "silent", "hidden"}
