"""`ulna doctor`, on made-up machines and on this one."""

import json
import os

import numpy as np
import pytest
from support.runs import K1207, cli

from ulna.doctor import checks, latency
from ulna.master.scenario.loading import parse_scenario
from ulna.shm import realtime

CPU = "sys/devices/system/cpu"
TUNED = {
    "proc/sys/kernel/version": "#1 SMP PREEMPT_RT Debian",
    "proc/sys/kernel/sched_rt_runtime_us": "-1",
    "proc/sys/kernel/sched_rt_period_us": "1000000",
    f"{CPU}/isolated": "2-3",
    f"{CPU}/cpu3/cpufreq/scaling_governor": "performance",
    f"{CPU}/cpu0/cpuidle/state1/name": "C1",
    "dev/cpu_dma_latency": "",
    "dev/serial/by-id/ttyUSB0": "",
    "sys/bus/usb-serial/devices/ttyUSB0/latency_timer": "1",
}


@pytest.fixture
def complaints(tmp_path, monkeypatch):
    monkeypatch.setattr(realtime, "usable_cores", lambda: [0, 1, 2, 3])
    monkeypatch.setattr(realtime, "may_schedule", lambda priority: True)
    monkeypatch.setattr(realtime, "may_lock", lambda: True)

    def examine(changes=None, scenario=None):
        for name, text in (TUNED | (changes or {})).items():
            if text is not None:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(text + "\n")
        findings = checks.examine(scenario and parse_scenario(scenario), tmp_path)
        return [finding for finding in findings if finding.verdict != "ok"]

    return examine


@pytest.mark.parametrize(
    ("file", "text", "cure"),
    [
        ("proc/sys/kernel/version", "#1 SMP PREEMPT_DYNAMIC", "linux-image-rt"),
        ("proc/sys/kernel/sched_rt_runtime_us", "950000", "sched_rt_runtime_us=-1"),
        (f"{CPU}/isolated", "3", "domain,2,3"),
        (f"{CPU}/cpu3/cpufreq/scaling_governor", "powersave", "echo performance"),
        ("dev/cpu_dma_latency", None, "70-ulna.rules"),
        ("sys/bus/usb-serial/devices/ttyUSB0/latency_timer", "16", "1 ms"),
    ],
)
def test_each_flaw_is_found_alone_with_its_cure(complaints, file, text, cure):
    (finding,) = complaints({file: text})
    assert finding.verdict == "warn" and cure in finding.cure


@pytest.mark.parametrize(("right", "cure"), [("may_schedule", "rtprio"), ("may_lock", "memlock")])
def test_a_missing_right_fails(complaints, monkeypatch, right, cure):
    monkeypatch.setattr(realtime, right, lambda *_: False)
    (finding,) = complaints()
    assert finding.verdict == "fail" and cure in finding.cure


def test_a_scenarios_ports_and_cores(complaints, tmp_path, monkeypatch):
    port = tmp_path / "gripper"
    scenario = f'{K1207}gripper = {{ port = "{port}" }}\n'
    assert "does not exist" in complaints(scenario=scenario)[0].found
    port.touch()
    assert not complaints(scenario=scenario)
    (finding,) = complaints(scenario=scenario + "[realtime]\ncores = { driver = [9] }")
    assert finding.found == "there is no core 9"
    monkeypatch.setattr(os, "access", lambda path, mode: path != port)
    (finding,) = complaints(scenario=scenario)
    assert finding.verdict == "fail" and "closed to this user" in finding.found


@pytest.mark.parametrize(
    ("usual", "worst", "verdict"), [(2e-5, 1e-3, "ok"), (4e-4, 1e-3, "warn"), (2e-5, 3e-3, "fail")]
)
def test_latency_is_judged_by_the_period(usual, worst, verdict):
    assert latency.judge(np.array([usual] * 999 + [worst]), 2_500_000).verdict == verdict


def test_the_command_measures_this_machine():
    result = cli("doctor", "fr3-loop", "--seconds", "0.5", "--json")
    report = json.loads(result.stdout)
    assert result.returncode == (0 if report["ok"] else 3)
    assert all(bool(f["cure"]) == (f["verdict"] != "ok") for f in report["findings"])
    assert "at 1000 Hz" in report["findings"][-1]["found"]
    assert cli("doctor", "--seconds", "nan").returncode == 2
