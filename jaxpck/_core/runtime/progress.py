"""Progress bars and a clock on a terminal, shown once the work has taken a while."""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax

T = TypeVar("T")
_PATIENCE, _TICK = 2, 0.5  # seconds
_local = threading.local()


def _is_watched() -> bool:
    """Whether standard error is a terminal, and this is the first process of its job."""
    return bool(sys.stderr and sys.stderr.isatty()) and not jax.process_index()


def with_progress(items: Iterable[T], total: int, label: str) -> Iterable[T]:
    """`items`, with a progress bar of `total` steps if a terminal is there to show it."""
    if total < 2 or not _is_watched():
        return items
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {elapsed}, {remaining} left"
    return tqdm(items, label, total, leave=False, delay=_PATIENCE, bar_format=layout)


@contextmanager
def waiting(label: str) -> Iterator[None]:
    """Show `label`, the current `stage` and the elapsed time on a terminal while the block runs.

    The clock has its own thread, which keeps it going while XLA compiles.
    """
    if hasattr(_local, "stages") or not _is_watched():
        yield
        return
    from tqdm import tqdm

    stages = _local.stages = [label]
    done = threading.Event()

    def tick() -> None:
        with tqdm(
            leave=False, delay=_PATIENCE, mininterval=0, bar_format="{desc} {elapsed}"
        ) as bar:
            while not done.wait(_TICK):
                bar.set_description_str(": ".join(stages), refresh=False)
                bar.update()

    clock = threading.Thread(target=tick, daemon=True)
    clock.start()
    try:
        yield
    finally:
        del _local.stages
        done.set()
        clock.join()


@contextmanager
def stage(label: str) -> Iterator[None]:
    """Add `label` to what this thread's `waiting` clock shows, while the block runs."""
    stages = getattr(_local, "stages", []) if label else []
    stages.append(label)
    try:
        yield
    finally:
        stages.pop()
