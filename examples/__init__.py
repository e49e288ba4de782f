"""Shipped scenarios."""

from os import PathLike
from os.path import isdir, lexists
from pathlib import Path

from ulna.common.errors import InputError, choose_from

# The order in which `ulna examples` lists them. A test checks that each is here once.
GROUPS = {
    "Everyday jobs, on the Franka FR3 and the KUKA iiwa 14": """
        fr3-loop pick-and-place shelf iiwa-obstacle fr3-jog fr3-replay hand-guide seam peg-in-hole
        fr3-pair iiwa-rail""",
    "More jobs, on the K-1207 that NASA's controllers were built for": """
        guarded-move compliant-grasp polish door-force door-spring door-shared plan-ahead rail-reach
        dual-bar dual-carry dual-squeeze""",
    "The papers' experiments, on the K-1207": """
        triangle triangle-printed pseudoinverse lab-move obstacle springs
        weighted-1 weighted-2 weighted-3 weighted-4 dual-run5
        reister-1 reister-2 reister-3 reister-4 reister-5""",
}


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def find(source: str | PathLike[str]) -> Path:
    """A scenario file, or else the example of that name."""
    name = str(source).lower().replace("_", "-").removesuffix(".toml")
    if lexists(source) and not (isdir(source) and name in shipped()):
        return Path(source)
    if name in shipped():
        return shipped()[name]
    cure = "Check the path, or name an example. " + choose_from(name, shipped())
    raise InputError("no such file or example", cure, file=source)
