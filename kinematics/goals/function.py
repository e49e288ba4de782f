"""A user's own function f(arm): as a goal f = value, or as an objective to minimise or maximise.

The tick calls it through its address, and takes its derivatives by central differences.
"""

import math
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ulna.common.errors import InputError, choose_from
from ulna.common.jit import Record, inline
from ulna.kinematics.chain import forward
from ulna.kinematics.goals.base import Functions, Goal
from ulna.kinematics.solver.spare import add_row
from ulna.kinematics.solver.state import FUNCTION, OBJECTIVE

if TYPE_CHECKING:
    from ulna.kinematics.model import Model

_NUDGE = 1e-5  # rad


def _address(name: str, functions: Functions) -> int:
    if name not in functions:
        raise InputError(
            f"no function is called '{name}'", choose_from(name, functions), key="name"
        )
    return functions[name].address


class Function(Goal, frozen=True, tag="function"):
    name: str
    value: float | None = None  # in the function's own units; held where it is, if left out

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        record["kind"], record["address"] = FUNCTION, _address(self.name, functions)
        record["value"] = math.nan if self.value is None else self.value


class Objective(Goal, frozen=True, tag="objective"):
    name: str
    maximize: bool = False

    def fill(self, record: Record, model: "Model", functions: Functions) -> None:
        record["kind"], record["address"] = OBJECTIVE, _address(self.name, functions)
        record["value"] = -1.0 if self.maximize else 1.0


@intrinsic
def _call(_: Any, address: Any, chain: Any, frames: Any, q: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        byte_pointer = ir.IntType(8).as_pointer()
        data = context.make_array(signature.args[3])(context, builder, args[3]).data
        pointers = [builder.bitcast(each, byte_pointer) for each in (args[1], args[2], data)]
        kind = ir.FunctionType(ir.DoubleType(), [byte_pointer] * 3)
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), pointers)

    return types.float64(address, chain, frames, q), generate


@inline
def function_value(s: Record, goal: Record) -> float:
    """At the probe's posture."""
    return _call(goal.address, s.chain, s.probe, s.probe_q)  # type: ignore[call-arg]


@inline
def meet_function(s: Record, goal: Record, weight: float) -> None:
    n, value, slope2, bend = s.n, 0.0, 0.0, 0.0
    for probe in range(2 * n + 1):  # q itself, then each joint nudged up and down
        for j in range(n):
            s.probe_q[j] = s.q[j]
        j = max(probe - 1, 0) // 2
        nudge = 0.0 if probe == 0 else _NUDGE if probe % 2 else -_NUDGE
        s.probe_q[j] += nudge
        forward(s.chain, s.probe_q, s.probe)
        found = function_value(s, goal)
        if probe == 0:
            value = found
        elif probe % 2:
            s.row[j] = found
        else:
            bend = max(bend, abs(s.row[j] + found - 2.0 * value) / _NUDGE**2)
            s.row[j] = (s.row[j] - found) / (2.0 * _NUDGE)
            slope2 += s.row[j] ** 2
    if math.isfinite(value + slope2):  # where it is undefined, it asks for nothing
        if math.isnan(goal.value):
            goal.value = value
        add_row(s, s.row, weight, 0.0, goal.value - value, 0.25 * max(math.sqrt(slope2), bend))
