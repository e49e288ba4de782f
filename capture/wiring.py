"""What the master needs of the capture."""

from functools import partial

from ulna.capture.format.files import claim, release
from ulna.capture.recording import notes
from ulna.capture.recording.black_box import BlackBox, save_black_box
from ulna.capture.recording.notes import NOTE, Notes
from ulna.capture.recording.recorder import PROCESS, Recorder
from ulna.capture.recording.source import Recording
from ulna.capture.spec import CaptureSpec
from ulna.common.errors import InputError
from ulna.shm.bus import Bus
from ulna.shm.process import SECOND, Phase, Process, Timing

__all__ = ["BlackBox", "Notes", "Recording", "check", "claim", "release", "save_black_box", "wire"]

PERIOD = SECOND // 20


def check(spec: CaptureSpec, timing: Timing) -> None:
    if SECOND / spec.rate < timing.servo - 1:
        cure = f"Make it at most {SECOND / timing.servo:g}, which keeps every tick."
        raise InputError(f"{spec.rate:g} Hz is faster than the driver", cure, key="capture.rate")


def wire(bus: Bus, recording: Recording) -> list[Process]:
    """Also creates `master.note`, which the master writes through `Notes`."""
    timing = recording.timing
    check(recording.spec, timing)
    bus.create("master", NOTE, notes.SLOTS)
    period = max(PERIOD // timing.servo, 1) * timing.servo
    offset, build = timing.offset(Phase.CAPTURE), partial(Recorder, bus, recording)
    return [Process(PROCESS, "capture", build, period, offset, essential=False)]
