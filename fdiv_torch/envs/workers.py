"""Copies of an environment, shared out among processes."""

import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
import torch
from gymnasium.vector.utils import CloudpickleWrapper

from fdiv_torch.envs.copies import Copies
from fdiv_torch.envs.making import Recipe
from fdiv_torch.envs.protocol import Statistics, Step, View, concatenate
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.errors import RunError

_GRACE = 2.0  # Seconds for the workers to close their environments.


class Workers:
    """`Copies`, with the same results, in `workers` processes."""

    def __init__(self, recipe: Recipe, view: View, seed: int, copies: int, workers: int) -> None:
        shares = np.array_split(np.arange(copies), workers)
        self._shares = [range(share[0], share[-1] + 1) for share in shares]
        self._pipes: list[Connection] = []
        self._processes: list[Any] = []
        # In a sweep's job the context is joblib's, which `multiprocessing.Process` cannot start in.
        context: Any = multiprocessing.get_context()
        try:
            for share in self._shares:
                near, far = multiprocessing.Pipe()
                self._pipes.append(near)
                make: Any = partial(Copies, recipe, view, seed, share)
                job = CloudpickleWrapper(make), seed + int(share[0])
                process = context.Process(target=_serve, args=(far, self._pipes, *job))
                with far:
                    process.start()
                self._processes.append(process)
            self._answers()
        except BaseException:
            self.close()
            raise

    def reset(self, seeds: Sequence[int], steps: int, statistics: Statistics) -> Step:
        return self._share_out("reset", seeds, steps, statistics)

    def step(self, actions: Sequence[Any], steps: int) -> Step:
        return self._share_out("step", actions, steps)

    def statistics(self) -> Statistics:
        self._ask(0, "statistics")
        return self._answer(0)

    def close(self) -> None:
        """End every process, by force if it does not go by itself."""
        for pipe in self._pipes:
            pipe.close()
        deadline = time.monotonic() + _GRACE
        try:
            for process in self._processes:
                process.join(max(deadline - time.monotonic(), 0))
        finally:
            for process in self._processes:
                if process.is_alive():  # joblib's processes have no `kill`.
                    os.kill(process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
                process.join()

    def _share_out(self, method: str, values: Sequence[Any], *rest: Any) -> Step:
        for worker, share in enumerate(self._shares):
            self._ask(worker, method, values[share.start : share.stop], *rest)
        return concatenate(self._answers())

    def _ask(self, worker: int, *call: Any) -> None:
        with suppress(OSError):  # `_answer` says what became of it.
            self._pipes[worker].send(call)

    def _answers(self) -> list[Any]:
        return [self._answer(worker) for worker in range(len(self._pipes))]

    def _answer(self, worker: int) -> Any:
        pipe, process = self._pipes[worker], self._processes[worker]
        try:
            while not pipe.poll(1):  # A simulator's own children may hold a dead worker's pipe.
                if not process.is_alive():
                    raise EOFError
            answer = pipe.recv()
        except (EOFError, OSError):
            process.join(_GRACE)
            raise RunError(
                f"worker {worker} died, with exit code {process.exitcode}: run with workers=1 to "
                "see why, then --resume"
            ) from None
        if isinstance(answer, RunError):
            raise answer
        return answer


def _serve(pipe: Connection, others: list[Connection], make: Any, seed: int) -> None:
    """Answer calls until the pipe closes, as it does even when the parent is killed."""
    threading.Thread(target=_end_with_parent, args=(os.getppid(),), daemon=True).start()
    for other in others:
        other.close()
    # The parent decides what Ctrl-C means. With SIG_IGN, a simulator's children would be deaf too.
    signal.signal(signal.SIGINT, lambda number, frame: None)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)
    try:
        with GlobalStream(seed % 2**63), closing(make()) as copies:
            answer = None
            while (call := _exchange(pipe, answer)) is not None:
                answer = getattr(copies, call[0])(*call[1:])
    except RunError as error:
        _exchange(pipe, RunError(str(error)))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        failure = RunError(
            f"the environment raised {error!r} in a worker, at {place.filename}:{place.lineno}"
        )
        failure.add_note(traceback.format_exc())
        _exchange(pipe, failure)


def _end_with_parent(parent: int) -> None:
    """A simulator that hangs never comes back to see that the pipe has closed."""
    while os.getppid() == parent:
        time.sleep(_GRACE / 2)
    time.sleep(_GRACE)
    os._exit(1)


def _exchange(pipe: Connection, answer: Any) -> tuple[Any, ...] | None:
    with suppress(EOFError, OSError):
        pipe.send(answer)
        return pipe.recv()
    return None
