"""Starts the `ulna` command by forking a process that has loaded it already.

The command is the real one, in a process of its own. Only the seconds that Python takes to import
Numba and load the kernels are shared, which would otherwise be a third of the suite's time.
"""

import atexit
import json
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache


class Command:
    """As much of `subprocess.Popen` as the tests use. Standard output is a pipe."""

    def __init__(self, args, cwd=None):
        self.args, self.returncode = ["ulna", *map(str, args)], None
        self._errors = tempfile.TemporaryFile("a+")  # noqa: SIM115
        (output, its_output), (self._news, its_news) = os.pipe(), os.pipe()
        order = json.dumps([self.args, str(cwd or os.getcwd()), dict(os.environ)])
        socket.send_fds(_server(), [order.encode()], [its_output, self._errors.fileno(), its_news])
        os.close(its_output)
        os.close(its_news)
        self.stdout = os.fdopen(output)
        self.pid = int(os.read(self._news, 16))

    @property
    def errors(self):
        return os.pread(self._errors.fileno(), 1 << 24, 0).decode()

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._news], [], [], timeout)[0]:
            self.returncode = int(os.read(self._news, 16))
        return self.returncode

    def wait(self, timeout):
        assert self.poll(timeout) is not None, f"{self.args} did not end"
        return self.returncode

    def communicate(self, timeout):
        (limit := threading.Timer(timeout, self.kill)).start()
        try:
            output = self.stdout.read()
        finally:
            limit.cancel()
        self.wait(timeout)
        return output, self.errors

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.wait(60)
        self.stdout.close()
        self._errors.close()
        os.close(self._news)


@cache
def _server():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        command = [sys.executable, "-P", __file__, str(theirs.fileno())]
        quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
        atexit.register(subprocess.Popen(command, pass_fds=[theirs.fileno()], **quiet).wait)
    atexit.register(ours.close)
    return ours


def _await_order(orders):
    """Returns only in a new process, with what it is to run."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        order, files, *_ = socket.recv_fds(orders, 1 << 18, 3)
        if not order:
            os._exit(0)
        if not os.fork():
            break
        for file in files:
            os.close(file)
    orders.close()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    output, errors, news = files
    if pid := os.fork():  # this one stays behind to tell how the command ended
        os.close(output)
        with suppress(OSError):
            os.write(news, b"%16d" % pid)
            os.write(news, b"%16d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)
    os.dup2(output, 1)
    os.dup2(errors, 2)
    for file in files:
        os.close(file)
    return json.loads(order)


def _serve():
    import gc

    import setproctitle

    setproctitle.getproctitle()  # it must find its place before the environment changes
    os.environ.update(OPENBLAS_NUM_THREADS="1", MUJOCO_GL="disable")
    import ulna.sim.process  # noqa: F401
    from ulna.cli import main
    from ulna.master.program import routes
    from ulna.master.supervision import cell

    cell.warm()
    routes.warm()
    gc.freeze()
    sys.argv, folder, environment = _await_order(socket.socket(fileno=int(sys.argv[1])))
    sys.stdout = open(1, "w", closefd=False)  # noqa: SIM115
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[:0] = filter(None, environment.get("PYTHONPATH", "").split(os.pathsep))
    main()


if __name__ == "__main__":
    _serve()
