"""Compiles in other processes, which never outlive this one.

A worker reads the paths of pickled jobs from a pipe, and writes a byte back for each that it has
finished. When the pipe closes, for whatever reason, it stops the compiler and cleans up.
"""

import atexit
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dolfinx_aa.jit import cache


class Workers:
    """Runs up to ``most`` jobs at once. A process is started only when the others are busy."""

    def __init__(self, most: int) -> None:
        self._most, self._workers = most, list[Worker]()

    @property
    def finished(self) -> int:
        """The jobs that were done when `is_idle` last looked."""
        return sum(worker.finished for worker in self._workers)

    def submit(self, job: Callable[[], object]) -> None:
        """Add a picklable job. Raises OSError if no process can be made."""
        if len(self._workers) < self._most and not any(w.is_idle() for w in self._workers):
            self._workers.append(Worker())
        min(self._workers, key=lambda worker: worker.submitted - worker.finished).submit(job)

    def is_idle(self) -> bool:
        """Whether nothing more will come of the jobs so far."""
        return sum(not worker.is_idle() for worker in self._workers) == 0

    def stop(self) -> None:
        """End them and their compilers at once."""
        for worker in self._workers:
            worker.stop()


class Worker:
    """Runs jobs one after another. Starting it raises OSError if no process can be made.

    Attributes:
        submitted: The jobs so far.
        finished: The jobs that were done when `is_idle` last looked.
    """

    def __init__(self) -> None:
        paths = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, sys.path)])
        settings = {"DOLFINX_AA_CACHE_DIR": str(cache.location()), "PYTHONPATH": paths}
        self._owner, self.submitted, self.finished = os.getpid(), 0, 0
        self._folder = folder = tempfile.mkdtemp(prefix="dolfinx_aa-")
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-c", f"import {__name__} as module; module.work({folder!r})"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                env=os.environ | settings | {"TMPDIR": folder},
                start_new_session=True,
            )
        except OSError:
            os.rmdir(folder)
            raise
        assert self._process.stdin and self._process.stdout
        self._jobs, self._answers = self._process.stdin, self._process.stdout
        os.set_blocking(self._answers.fileno(), False)
        atexit.register(self.stop)

    def submit(self, job: Callable[[], object]) -> None:
        """Add a picklable job."""
        path = Path(self._folder, f"job-{self.submitted}")
        self.submitted += 1
        with suppress(OSError):  # a worker that has died counts as idle
            path.write_bytes(pickle.dumps(job))
            self._jobs.write(os.fsencode(path) + b"\n")

    def is_idle(self) -> bool:
        """Whether nothing more will come of the jobs so far. A forked child has no worker."""
        if os.getpid() != self._owner or self._process.poll() is not None:
            return True
        self.finished += len(self._answers.read(4096) or b"")
        return self.finished >= self.submitted

    def stop(self) -> None:
        """End it and its compiler at once."""
        atexit.unregister(self.stop)
        if os.getpid() == self._owner:
            if self._process.poll() is None:
                os.killpg(self._process.pid, signal.SIGTERM)
                self._process.wait()
            shutil.rmtree(self._folder, ignore_errors=True)
        self._jobs.close()
        self._answers.close()


def work(folder: str) -> None:
    """The worker's own side. It removes its folder too, as the script may have been killed."""
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that temporary files are removed
    os.nice(10)
    paths: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        with open(0, "rb", buffering=0) as pipe:
            for line in pipe:
                paths.put(line.rstrip(b"\n"))
        os.killpg(0, signal.SIGTERM)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        path = Path(os.fsdecode(paths.get()))
        with suppress(Exception):  # the script's own attempt will meet the error, and report it
            pickle.loads(path.read_bytes())()
        path.unlink(missing_ok=True)
        os.write(1, b".")
