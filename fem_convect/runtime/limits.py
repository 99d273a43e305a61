"""The memory and processor time that this process may use, by its control groups."""

import contextlib
import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

#: Amounts, by the group that sets each. All the processes in a group share its amount.
type Limits = dict[str, float]

_PROCESS = Path("/proc/self")


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


def _unescaped(field: str) -> Path:
    return Path(re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field))


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and its visible parents, in cgroup v1 and v2."""
    places = {}
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, place = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            places["cgroup" if controllers else "cgroup2"] = Path(place)
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        kind, options = system[0], system[-1].split(",")
        if kind in places and (kind == "cgroup2" or controller in options):
            # A container often mounts only its own group, which is then the mount's root.
            root, top = _unescaped(mount[3]), _unescaped(mount[4])
            inside = places[kind].is_relative_to(root) and ".." not in places[kind].parts
            below = places[kind].relative_to(root) if inside else Path()
            yield from (top / group for group in (below, *below.parents))


def _limits(controller: str, readers: Sequence[Callable[[Path], float]]) -> Limits:
    limits = {}
    for group in _groups(controller):
        for read in readers:
            # No limit is a missing file, the word "max", or -1.
            with contextlib.suppress(OSError, ValueError, ZeroDivisionError):
                if (amount := read(group)) > 0:
                    status = group.stat()
                    limits[f"{status.st_dev}:{status.st_ino}"] = amount
    return limits


def _inherited_bytes(group: Path) -> float:
    """A v1 group's limit on memory, or the least of its parents' limits, visible or not."""
    entries = dict(line.split() for line in _lines(group / "memory.stat"))
    own = int((group / "memory.limit_in_bytes").read_text())
    return min(own, int(entries.get("hierarchical_memory_limit", own)))


def _own_bytes(group: Path) -> float:
    return int((group / "memory.max").read_text())


def _cores_v1(group: Path) -> float:
    quota, period = (int((group / f"cpu.cfs_{n}_us").read_text()) for n in ("quota", "period"))
    return quota / period


def _cores_v2(group: Path) -> float:
    quota, period = map(int, (group / "cpu.max").read_text().split())
    return quota / period


def memory() -> Limits:
    """The limits on memory in bytes, including the memory that the machine has."""
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return {"machine": installed, **_limits("memory", [_inherited_bytes, _own_bytes])}


def processor_time() -> Limits:
    """The limits on processor time in cores, as `docker --cpus` sets them."""
    return _limits("cpu", [_cores_v1, _cores_v2])


def total(of_each: Sequence[Limits]) -> float:
    """What some processes of one machine may use between them, given the limits of each."""
    members = Counter(group for limits in of_each for group in limits)
    return sum(
        min((amount / members[group] for group, amount in limits.items()), default=math.inf)
        for limits in of_each
    )
