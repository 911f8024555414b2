"""Carrying out a sweep's runs in local processes."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from cajal_onnx.experiments.mnist import Digits
from cajal_onnx.experiments.settings import Settings
from cajal_onnx.experiments.sweep import Outcome, Sweep, failure


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(
    sweep: Sweep, runs: Sequence[Settings], data: Digits, jobs: int
) -> Generator[Outcome, None, None]:
    """A worker that crashes fails its own run only, where the standard pools would fail all or hang."""
    context = multiprocessing.get_context("spawn")
    waiting = deque(runs)
    busy: dict[Connection, Settings] = {}
    processes = []

    def assign(worker: Connection) -> None:
        busy[worker] = waiting.popleft()
        with suppress(OSError):  # a dead worker shows at the next `recv`
            worker.send((sweep, busy[worker], data))

    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                ours, theirs = context.Pipe()
                processes.append(context.Process(target=_serve, args=(theirs,), daemon=True))
                processes[-1].start()
                theirs.close()
                assign(ours)
            ready = wait(list(busy))
            worker = next(each for each in busy if each in ready)
            settings = busy.pop(worker)
            try:
                outcome = Outcome(settings, worker.recv())
            except (EOFError, OSError):
                outcome = Outcome(settings, "its process died; if memory ran out, lower --jobs")
            else:
                if waiting:
                    assign(worker)
            if worker not in busy:
                worker.close()
            yield outcome
    finally:
        for process in processes:
            process.kill()
            process.join()


def _serve(driver: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the driver decides what Ctrl-C does
    threading.Thread(target=_exit_with_driver, daemon=True).start()
    from cajal_onnx.experiments.training import train

    with suppress(EOFError, OSError):
        while True:
            sweep, settings, data = driver.recv()
            try:
                # One thread, so that results do not depend on --jobs.
                driver.send(train(settings, data, sweep.folder(settings), sweep.device, 1, sweep.overwrite))
            except Exception as error:
                driver.send(failure(error))


def _exit_with_driver() -> None:
    if (driver := multiprocessing.parent_process()) is not None:
        driver.join()
        os._exit(1)
