"""The manual's back end, exactly as printed, against a control unit on loopback."""

import json
import os
import re
import socket
import threading
from pathlib import Path

import numpy as np
import pytest
from support.runs import cli

PAGE = (Path(__file__).parents[2] / "docs" / "backends.md").read_text()
STANDING = np.array([0.3, 0.5, 0, -1.2, 0, 0.8, 0])  # not the model's home


def printed(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


def control_unit(port, commands, trips_at):
    q = STANDING
    while True:
        packet, driver = port.recvfrom(1024)
        if packet == b"end":
            return
        if packet.startswith(b"P"):
            commands.append(q := np.frombuffer(packet, offset=1))
        state = b"S" + np.concatenate([q, np.zeros(14)]).tobytes()
        port.sendto(b"Eovercurrent" if q[0] > trips_at else state, driver)


@pytest.mark.parametrize(("trips_at", "status"), [(np.inf, 0), (0.31, 3)])
def test_the_manuals_back_end(tmp_path, monkeypatch, trips_at, status):
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    (tmp_path / "udp_arm.py").write_text(printed("python"))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as port:
        port.bind(("127.0.0.1", 0))
        patient = f'{port.getsockname()[1]}", timeout = 2'
        (tmp_path / "arm.toml").write_text(printed("toml").replace('30200"', patient))
        unit = threading.Thread(target=control_unit, args=(port, commands := [], trips_at))
        unit.start()
        try:
            result = cli("run", "arm.toml", "--real", "--json", "--no-capture", cwd=tmp_path)
        finally:
            port.sendto(b"end", port.getsockname())
            unit.join()
    assert result.returncode == status, result.stderr
    assert commands[0] == pytest.approx(STANDING)
    if status:
        assert "the arm reports overcurrent" in json.loads(result.stdout)["reason"]
    else:
        assert commands[-1] - STANDING == pytest.approx([0.05, 0, 0, 0, 0, 0, 0], abs=1e-4)
