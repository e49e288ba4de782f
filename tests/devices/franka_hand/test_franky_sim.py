"""The Hand's driver, through pylibfranka, against franky-sim's Hand."""

import re

import pytest
from support.devices import Bench
from support.franka_serving import again_after_a_stall, needs_franky_sim, serving

from ulna.common.errors import InputError
from ulna.shm.layouts import GRIPPER

pytestmark = needs_franky_sim


@again_after_a_stall
def test_it_moves_stops_grips_and_notices_a_lost_link():
    def reading(name):
        return bench.latest(GRIPPER)[name]

    def grip(goal, *arguments):
        bench.grip(*arguments)
        bench.run_while(lambda: reading("goal_seq") < goal or reading("gripper_moving"))
        return reading("gripper_width"), reading("gripper_holding")

    def near(width):
        return pytest.approx(width, abs=0.002)  # its fingers have much friction

    with serving() as server:
        hand = {"type": "franka_hand", "address": server.address}
        with Bench(preview=False, gripper=hand) as bench:
            bench.run_while(lambda: not reading("seq"))
            assert reading("gripper_width") == near(0.04)  # it has not been homed

            bench.grip(0.08, speed=0.008)
            bench.run_while(lambda: reading("gripper_width") < 0.043)  # read during the call
            assert reading("gripper_moving")
            bench.halt()
            bench.run_while(lambda: reading("gripper_moving"))
            bench.reset()
            seq, stopped = reading("seq"), reading("gripper_width")
            bench.run_while(lambda: reading("seq") < seq + 15)
            assert reading("gripper_width") == near(stopped) and stopped < 0.075

            server.order("object")
            assert grip(2, 0.01) == (pytest.approx(0.029, abs=0.003), True)  # the stop is soft
            assert grip(3, 0.05) == (near(0.05), False)
            assert not re.search("could not|blocked|unplugged", bench.said())

            server.process.kill()
            bench.run_while(lambda: "is unplugged" not in bench.said())

        with pytest.raises(InputError, match=r"gripper on 127\.77.*cannot be opened.*FCI"):
            Bench(preview=False, gripper=hand)
