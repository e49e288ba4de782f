"""What all goals have in common."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from msgspec import Meta

from ulna.common.errors import InputError, choose_from
from ulna.common.jit import Record
from ulna.common.records import aligned_record
from ulna.common.schema import Spec
from ulna.common.sizes import MAX_JOINTS

if TYPE_CHECKING:
    from ulna.kinematics.model import Model

GOAL = aligned_record(
    ("kind", "i8"),  # see `table.py`
    ("key", "i8"),  # the same for two goals that differ only in `weight` and `gains`
    ("link", "i8"),
    ("address", "i8"),  # of a user's compiled function
    ("weight", "f8"),
    ("value", "f8"),  # nan: whatever it is when the goal starts
    ("point", "f8", 3),
    ("direction", "f8", 3),
    ("gains", "f8", MAX_JOINTS),
    ("target", "f8", MAX_JOINTS),  # nan: wherever the joint is when the goal starts
)

Weight = Annotated[float, Meta(ge=0, le=1e6)]
Functions = Mapping[str, Any]


class Goal(Spec, frozen=True, kw_only=True):
    weight: Weight = 1.0

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        """Write the goal to a GOAL record, whose `value` and `target` start as nan."""


def each_joint(values: Any, model: "Model", key: str, default: float) -> Any:
    if values is None:
        return [default] * model.n
    if len(values) != model.n:
        cure = f"Give one for each of the arm's {model.n} joints."
        raise InputError(f"has {len(values)} values", cure, key=key)
    return values


def joint_gains(values: Any, model: "Model", key: str) -> Any:
    gains = each_joint(values, model, key, 1.0)
    if not all(0.0 <= gain <= 1e6 for gain in gains):
        raise InputError("is out of range", "Give numbers from 0 to 1e6.", key=key)
    return gains


def joint_index(joint: int | str, model: "Model") -> int:
    """From a joint's name, or its number counted from 1."""
    names = [each.name for each in model.joints]
    if isinstance(joint, str):
        for i, name in enumerate(names):
            if name.lower() == joint.lower():
                return i
        raise InputError(
            f"there is no joint '{joint[:60]}'", choose_from(joint, names), key="joint"
        )
    if not 1 <= joint <= model.n:
        cure = f"Give its name, or a number from 1 to {model.n}."
        raise InputError(f"there is no joint {joint}", cure, key="joint")
    return joint - 1
