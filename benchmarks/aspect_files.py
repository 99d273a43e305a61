"""Which of ASPECT's files run: python benchmarks/aspect_files.py FOLDER RECORD [PATTERN]

FOLDER is ASPECT's source, or a part of it with the same paths. Each of its cookbooks is loaded,
compared with its import, and run for a few steps on a very coarse mesh. Each of its tests that has
a `statistics` file is run to that file's last time, and the last rows are compared.

RECORD is a JSON file of the outcomes. A file that has run is only run again if its settings have
changed, or if its path matches the regular expression PATTERN. It prints docs/aspect.md's table.
"""

import hashlib
import json
import re
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import fem_convect
from fem_convect.case import Case
from fem_convect.case.aspect.translation import translate
from fem_convect.case.case import settings_of
from fem_convect.case.effective_settings import dimension_of
from fem_convect.output.statistics_file import last_row

STEPS = 2
#: Cells across the depth, by dimension.
COARSE = {2: 8, 3: 2}
COMPARED = r"RMS velocity \(|Average temperature|heat flux through|topography|Maximal value"


def same_as_import(path: Path, case: Case, scratch: Path) -> bool:
    """Whether the imported case file has the very settings of the parameter file."""
    (copy := scratch / "imported.toml").write_text(translate(path, path.name).to_toml(path.name))
    return fem_convect.load(copy).to_toml() == case.to_toml()


def first_steps(case: Case, scratch: Path) -> str:
    """Solve the flow on a coarse mesh, make a few steps, and write the statistics."""
    cells = min(COARSE[dimension_of(settings_of(case))], case["mesh.resolution"])
    case = case.with_settings({"mesh.resolution": cells, "study.mesh_error": False})
    if case["study.kind"] == "instantaneous":
        fem_convect.run(case, scratch / "run", quiet=True)
        return "runs"
    simulation = fem_convect.Simulation(case, scratch / "run")
    for _ in range(STEPS):
        if simulation.running:
            simulation.step()
    simulation.finish()
    return "runs"


def comparison(case: Case, theirs: Path, scratch: Path) -> str:
    """Run a test to the time of ASPECT's last row, and list its numbers beside ours."""
    expected = last_row(theirs)
    if case["study.end_travel"]:
        unit, time = [*expected.items()][1]
        unit = "Gregorian yr" if "years" in unit else "s"
        case = case.with_settings({"study.end_time": f"{time} {unit}"})
    ours = fem_convect.run(case, scratch / "run", quiet=True).summary["aspect"]
    names = (name for name in expected if re.search(COMPARED, name) and expected[name])
    return "runs: " + "; ".join(f"{n}: {expected[n]:.7g}, ours {ours[n]:.7g}" for n in names)


def outcome(path: Path, before: dict[str, str]) -> dict[str, str]:
    """Return what becomes of one file, with a digest of its settings if it has any."""
    with tempfile.TemporaryDirectory() as name:
        scratch, theirs = Path(name), path.with_suffix("") / "statistics"
        try:
            case = fem_convect.load(path)
            digest = hashlib.sha256(case.to_toml().encode()).hexdigest()[:12]
            if not same_as_import(path, case, scratch):
                return {"outcome": "fails: its import has other settings"}
            if before.get("settings") == digest:
                return before
            found = (
                comparison(case, theirs, scratch) if theirs.exists() else first_steps(case, scratch)
            )
            return {"outcome": found, "settings": digest}
        except fem_convect.CaseError as error:
            return {"outcome": f"refused: {error}"}
        except fem_convect.SolveError as error:
            return {"outcome": f"fails: {error}"}


def reason(refusal: str) -> str:
    """Return the first things that a refusal names, without their places."""
    lines = refusal.split("\n")[1:] or [refusal]
    found = (line.rpartition(": ")[2].split(". ")[0].rstrip(".") for line in lines)
    found = (re.sub(r"there is no file '.*/(.*)'.*", r"its file `\1`", each) for each in found)
    found = (re.sub(r"the code of the plugin.*", "a plugin", each) for each in found)
    return "; ".join([*dict.fromkeys(each for each in found if "unknown" not in each)][:3])


def main(folder: Path, record: Path, pattern: str = "^$") -> None:
    outcomes = json.loads(record.read_text()) if record.exists() else {}
    tests = [p for p in folder.glob("tests/*.prm") if (p.with_suffix("") / "statistics").exists()]
    cookbooks = [p for p in folder.glob("cookbooks/**/*.prm") if "doc" not in p.parts]
    for path in (*sorted(cookbooks), *sorted(tests)):
        name = str(path.relative_to(folder))
        outcomes[name] = outcome(path, {} if re.search(pattern, name) else outcomes.get(name, {}))
        record.write_text(json.dumps(outcomes, indent=1))
    groups = defaultdict(list)
    for path in sorted(cookbooks):
        text = outcomes[str(path.relative_to(folder))]["outcome"]
        groups[reason(text) if text.startswith("refused") else text].append(f"`{path.stem}`")
    print(f"{len(groups['runs'])} of {len(cookbooks)} cookbook files run.\n")
    print("| Files | Outcome, or what is missing |\n|---|---|")
    for text in sorted(groups, key=lambda text: text != "runs"):
        print(f"| {', '.join(groups[text])} | {text} |")
    for path in sorted(tests):
        print(f"\n{path.stem}: {outcomes[str(path.relative_to(folder))]['outcome']}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]), *sys.argv[3:])
