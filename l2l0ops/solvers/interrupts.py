"""Makes Ctrl-C wait for the end of an iteration, so that what is saved is whole."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_pressed = threading.Event()


def _note_press(*_: object) -> None:
    if _pressed.is_set():
        raise KeyboardInterrupt
    _pressed.set()


@contextmanager
def deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Hold back Ctrl-C until this block or one nested in it ends. A second press acts at once.

    Yields a test of whether it was pressed. A program's own signal handler is left alone.
    """
    handler = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or handler not in (signal.default_int_handler, _note_press):
        yield lambda: False
        return
    if handler is not _note_press:
        _pressed.clear()
    signal.signal(signal.SIGINT, _note_press)
    try:
        yield _pressed.is_set
    finally:
        signal.signal(signal.SIGINT, handler)
    if _pressed.is_set():
        raise KeyboardInterrupt
