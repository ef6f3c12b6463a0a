"""One writer for each store.

The kernel's lock frees itself when its holder dies, but may not reach other hosts. So the holder
also keeps renewing a lease in the same file, which a writer elsewhere watches before taking over.
"""

import contextlib
import fcntl
import getpass
import json
import os
import socket
import sys
import threading
import time
from pathlib import Path
from typing import Any, Self

from sweep.errors import Stopped, StoreError
from sweep.store.disk import beside

RENEWAL_SECONDS = 2.0
LEASE_SECONDS = 30.0
_BYTES = 1024  # Always as many, so that a renewal needs no room on a full disk.


def holder_of(store: Path) -> str | None:
    """Who is writing the store now, as far as can be told without waiting."""
    lease = _read(beside(store, "lock"))
    if not lease or time.time() - lease["renewed"] > LEASE_SECONDS:
        return None
    if lease["machine"] == _machine():
        try:
            with contextlib.suppress(PermissionError):
                os.kill(lease["pid"], 0)
        except ProcessLookupError:
            return None
    return _in_words(lease)


class Lock:
    def __init__(self, store: Path) -> None:
        self._store, self._file = store, beside(store, "lock")
        self._lease = {
            "token": os.urandom(8).hex(),
            "user": _user(),
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "since": time.strftime("%Y-%m-%d %H:%M:%S"),
        }
        self.seems_lost = False
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> Self:
        self._descriptor, locked = self._open_and_lock()
        try:
            lease = _read(self._file)
            if lease and not (locked and lease["machine"] == self._lease["machine"]):
                self._outwait(lease)
            self._renew()
        except BaseException:
            os.close(self._descriptor)
            raise
        self._renewer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._renewer.join()
        with contextlib.suppress(OSError):
            if self._is_held():
                self._file.unlink()
        os.close(self._descriptor)

    def check(self) -> None:
        if not self._is_held():
            lease = _read(self._file)
            taker = f" to {_in_words(lease)}" if lease else ""
            raise Stopped(f"This run lost its lock on {self._store}{taker}, and has stopped.")

    def _is_held(self) -> bool:
        for _ in range(3):  # A read can meet a renewal halfway.
            if lease := _read(self._file):
                return bool(lease["token"] == self._lease["token"])
        return False

    def _open_and_lock(self) -> tuple[int, bool]:
        while True:
            descriptor = os.open(self._file, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(descriptor)
                time.sleep(0.1)  # It may be about to write its name.
                raise self._refusal(_read(self._file)) from None
            except OSError:
                return descriptor, False  # A file system without locks.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), self._file.stat()):
                    return descriptor, True
            os.close(descriptor)  # Its last holder has just removed it.

    def _outwait(self, lease: dict[str, Any]) -> None:
        """Watches for a renewal, so that the two hosts' clocks need not agree."""
        print(
            f"{self._store} was last held by {_in_words(lease)}. "
            f"Waiting up to {LEASE_SECONDS:.0f} s to see whether it still runs.",
            file=sys.stderr,
        )
        end = time.monotonic() + LEASE_SECONDS
        while time.monotonic() < end:
            time.sleep(0.25)
            if not self._file.exists():
                os.close(self._descriptor)
                self._descriptor, _ = self._open_and_lock()
                return
            if (now := _read(self._file)) and now != lease:
                raise self._refusal(now)

    def _refusal(self, lease: dict[str, Any] | None) -> StoreError:
        holder = _in_words(lease) if lease else "another run"
        return StoreError(
            f"{self._store} is being written by {holder}. "
            "Wait for it, stop it, or use another --out."
        )

    def _renew(self) -> None:
        content = json.dumps({**self._lease, "renewed": time.time()}).encode()
        os.pwrite(self._descriptor, content.ljust(_BYTES), 0)
        os.fsync(self._descriptor)  # On NFS, other hosts see nothing before this.

    def _keep_renewing(self) -> None:
        while not self._released.wait(RENEWAL_SECONDS):
            with contextlib.suppress(OSError):
                self.seems_lost = not self._is_held()
                if not self.seems_lost:
                    self._renew()


def _read(file: Path) -> dict[str, Any] | None:
    try:
        lease = json.loads(file.read_bytes())
    except (OSError, ValueError):
        return None
    return lease if isinstance(lease, dict) and "renewed" in lease else None


def _in_words(lease: dict[str, Any]) -> str:
    return f"process {lease['pid']} of {lease['user']} on {lease['host']} (since {lease['since']})"


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return f"user {os.getuid()}"


def _machine() -> str:
    """Equal for two processes only if they share a kernel, and so its locks."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        boot = ""
    return f"{socket.gethostname()} {boot}"
