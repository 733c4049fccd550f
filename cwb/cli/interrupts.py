"""Ctrl-C, made reliable.

``KeyboardInterrupt`` alone will not do. Python raises it only when compiled code returns, drops it
inside a garbage-collection callback such as JAX's, and may raise it in the middle of a clean-up.
"""

import atexit
import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from typing import Literal, Self

# What a signal does: end the process, raise KeyboardInterrupt, or wait for the next `check`.
_Response = Literal["exit", "raise", "wait"]


class Interrupts:
    """Takes charge of SIGINT within a block, and then gives it back.

    Outside a block that `responding` opens, a signal raises nothing, since an exception would leave
    an import half done for good. It ends the process, or else waits for the next `check`.

    Args:
        owns_process: Whether the command is all that the process does, and so may end it.
    """

    def __init__(self, owns_process: bool) -> None:
        self.owns_process = owns_process
        self._response: _Response = "exit" if owns_process else "wait"
        self._seen = self._raised = self._finished = False
        self._changing = threading.Lock()
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> Self:
        handler = signal.getsignal(signal.SIGINT)
        is_main_thread = threading.current_thread() is threading.main_thread()
        # Leave SIGINT alone if it is ignored (as in a background job), if its handler is in C and
        # could not be restored, or outside the main thread.
        if handler in (signal.SIG_IGN, None) or not is_main_thread:
            return self
        signal.signal(signal.SIGINT, self._on_signal)
        self._undo.callback(signal.signal, signal.SIGINT, handler)
        self._hook, sys.unraisablehook = sys.unraisablehook, self._on_unraisable
        self._undo.callback(setattr, sys, "unraisablehook", self._hook)
        if self.owns_process:
            self._start_watching()
        return self

    def __exit__(self, *_: object) -> None:
        if self.owns_process:
            # Ignore Ctrl-C during JAX's slow shutdown, when the exit code is already settled.
            atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)
        self._undo.close()

    def check(self) -> None:
        """Raise if a signal has come, even if an earlier exception for it was swallowed."""
        if self._seen and not self._finished:
            self._raised = True
            raise KeyboardInterrupt

    def finish(self) -> None:
        """A last `check`. After it the work stands, and signals are ignored."""
        self.check()
        self._finished = True

    @contextlib.contextmanager
    def responding(self, response: _Response) -> Iterator[None]:
        """A block in which a signal has this effect."""
        with self._changing:
            before, self._response = self._response, response
        try:
            self.check()
            yield
        finally:
            with self._changing:
                self._response = before
        self.check()

    def _on_signal(self, *_: object) -> None:
        self._seen = True
        # Raise only once: a second exception would break off the clean-up.
        if self._response == "raise" and not self._raised:
            self.check()

    def _on_unraisable(self, unraisable: "sys.UnraisableHookArgs") -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            self._seen, self._raised = True, False
        else:
            self._hook(unraisable)

    def _start_watching(self) -> None:
        """Hear signals in another thread, which is free while the main one compiles or solves."""
        reader, writer = socket.socketpair()
        self._undo.enter_context(writer)
        writer.setblocking(False)
        self._undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno()))
        threading.Thread(target=self._watch, args=(reader,), daemon=True).start()

    def _watch(self, reader: socket.socket) -> None:
        with reader:
            while numbers := reader.recv(64):
                with self._changing:
                    stopping = self._raised or self._finished
                    if signal.SIGINT in numbers and self._response == "exit" and not stopping:
                        with contextlib.suppress(OSError):
                            # On a terminal, first end the progress line.
                            os.write(2, b"\n" * os.isatty(2) + b"cwb: error: interrupted.\n")
                        # Exit at once: an orderly exit would wait for the compiling threads.
                        os._exit(130)
