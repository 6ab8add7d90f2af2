"""The containers' locks. A fork waits for all of them, so that the child gets whole copies, and locks that are free."""

import os
import threading
import weakref
from typing import TypeAlias

Lock: TypeAlias = "threading.RLock"

_all_locks: "weakref.WeakSet[Lock]" = weakref.WeakSet()
_registry_lock = threading.RLock()
_held_over_fork: list[Lock] = []


def new_lock() -> Lock:
    lock = threading.RLock()
    with _registry_lock:
        _all_locks.add(lock)
    return lock


def _acquire_all() -> None:
    _registry_lock.acquire()
    _held_over_fork.append(_registry_lock)
    for lock in list(_all_locks):
        lock.acquire()
        _held_over_fork.append(lock)


def _release_all() -> None:
    for _ in range(len(_held_over_fork)):
        _held_over_fork.pop().release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_acquire_all, after_in_parent=_release_all, after_in_child=_release_all)
