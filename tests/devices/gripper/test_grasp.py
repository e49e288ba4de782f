"""A gripper step that expects an object."""

import numpy as np
import pytest
from support.runs import K1207, preview

from ulna import examples
from ulna.common.errors import InputError

DOOR = examples.find("door-force").read_text()


def test_a_door_25_mm_farther_away_is_missed_and_not_pulled(tmp_path):
    summary, capture = preview(DOOR.replace("[450, 1130, 0]\n", "[450, 1155, 0]\n"), tmp_path)
    assert [step["status"] for step in summary.steps] == ["unreachable", "skipped"]
    assert not summary.ok and "missed grasp: the fingers of arm reached 0 mm" in summary.reason
    assert np.abs(capture["door.door_angle"]).max() < 1e-3


@pytest.mark.parametrize(("duration", "status"), [(0.1, "unreachable"), (1.0, "done")])
def test_a_grasp_with_a_duration_is_judged_at_its_end(duration, status, tmp_path):
    grasp = DOOR[: DOOR.rindex("[[step]]")] + f"duration = {duration}\n"
    summary, _ = preview(grasp, tmp_path)
    assert summary.status == status
    assert ("longer duration" in summary.reason) == (status != "done")


def test_a_change_cannot_expect_an_object(tmp_path):
    step = "wait = 1\nchanges = [{ at = 0, gripper = { width = 0, expect_object = true } }]"
    with pytest.raises(InputError, match=r"changes\[1\].gripper.expect_object.*step of its own"):
        preview(f"{K1207}gripper = {{}}\n[[step]]\n{step}", tmp_path)
