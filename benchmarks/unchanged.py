"""Whether a change leaves the answers alone: python benchmarks/unchanged.py FOLDER [NAME...]

The first time, each summary is recorded in FOLDER. After that it is compared with the record.
The exit status is 1 if a verdict has changed, or a number by more than its error.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fem_convect

ROOT = Path(__file__).parent.parent
SMALL = ROOT / "tests/releases/82c4379/stored"
TIMED = {"study.kind": "transient", "mesh.resolution": 8, "initial.amplitude": 0.2}
CASES: dict[str, tuple[str | Path, dict[str, Any]]] = {
    "case4": ("case4", {}),
    "case5a": ("case5a", {}),
    "overturn": (ROOT / "benchmarks/vigorous/overturn.toml", {}),
    "particles": ("van-keken-1a", {"mesh.resolution": 16, "study.end_time": 300}),
    "anelastic": ("king", {"mesh.resolution": 12}),
    "three-dimensions": ("busse-1a", {"mesh.resolution": 5}),
    "inertia": ("cavity", {"mesh.resolution": 12}),
    "cooling": (ROOT / "examples/mars-cooling.toml", {"study.end_time": "300 Myr"}),
    "sensitivities": ("case1", {"study.sensitivities": True, "mesh.resolution": 10}),
    "other-states": ("blankenbach-1a", {"study.other_states": 2, "mesh.resolution": 8}),
    "irregular": ("blankenbach-1a", TIMED | {"physics.prandtl": 0.3, "study.end_time": 0.2}),
    "voronoi": ("blankenbach-1a", {"solver.method": "voronoi", "mesh.resolution": 20}),
} | {
    name: (SMALL / f"{name}.toml", {})
    for name in (
        *("annulus", "branches", "convergence", "cycle", "file-mesh"),
        *("onset", "regimes", "stream-function", "sweep"),
    )
}
#: The parts of a summary that tell of the machine and the code, and not of the answer.
INCIDENTAL = ("second", "timing", "memory", "version", "wall_time", "date", "fingerprint", "run_id")
ROUNDING = 1e-9


def leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Every number and word of a summary, by its path."""
    if not isinstance(value, dict | list):
        yield key, value
        return
    for name, inner in value.items() if isinstance(value, dict) else enumerate(value):
        if not any(word in str(name) for word in INCIDENTAL):
            yield from leaves(inner, f"{key}.{name}".lstrip("."))


def changes(old: dict[str, Any], new: dict[str, Any]) -> Iterator[tuple[bool, str]]:
    """Each difference beyond rounding, and whether the recorded error fails to cover it."""
    before, after = dict(leaves(old)), dict(leaves(new))
    for key, value in before.items():
        now = after.get(key)
        if isinstance(value, float) and isinstance(now, float):
            if abs(now - value) > ROUNDING * max(1, abs(value)):
                error = before.get(key.replace("diagnostics.", "errors."), 0)
                is_number = "diagnostics." in key and "errors." not in key
                yield is_number and 0 < error < abs(now - value), f"{key}: {value!r} → {now!r}"
        elif now != value:
            is_verdict = key.rpartition(".")[2] in ("regime", "lid", "confirmed", "kind")
            yield is_verdict, f"{key}: {value!r} → {now!r}"


def main(folder: Path, names: list[str]) -> bool:
    """Record or compare these cases, and say whether any answer has changed."""
    has_changed = False
    for name in names:
        case, record = fem_convect.load(*CASES[name]), folder / f"{name}.json"
        with tempfile.TemporaryDirectory() as output:
            summary = fem_convect.run(case, output, quiet=True).summary
        if not record.exists():
            folder.mkdir(parents=True, exist_ok=True)
            record.write_text(json.dumps(summary), "utf-8")
            print(f"{name}: recorded", flush=True)
            continue
        found = sorted(changes(json.loads(record.read_text("utf-8")), summary), reverse=True)
        print(f"{name}: {len(found) or 'no'} differences beyond rounding", flush=True)
        for is_beyond_error, text in found[:8]:
            print(f"  {'CHANGED ' * is_beyond_error}{text}")
        has_changed |= any(is_beyond_error for is_beyond_error, _ in found)
    return has_changed


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:] or list(CASES)))
