"""The command line: arguments in, exit status out."""

import argparse
import contextlib
import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from fem_convect.errors import CaseError, Interrupted, MachineError, SolveError
from fem_convect.runtime import python_warnings
from fem_convect.runtime.failures import named, silence
from fem_convect.runtime.imports import importing
from fem_convect.runtime.launcher import ForeignLauncher, is_first_rank
from fem_convect.version import __version__

if TYPE_CHECKING:
    from fem_convect.case import Case

_USAGE = """\
%(prog)s CASE [--set KEY=VALUE]... [--resolution N] [--degree K]
                        [--output DIR] [--resume] [--overwrite] [--point N]
       %(prog)s compare CASE        solve it by every method that can, with the same options
       %(prog)s list                the built-in cases
       %(prog)s show CASE           check a case, and print every setting
       %(prog)s import MODEL.prm    print a parameter file of ASPECT as a case file
       %(prog)s report DIR...       write report.html on one run or many, or their --figures
       %(prog)s validate [NAME]...  rerun the built-in cases against their references"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CaseError(f"{message}. See --help.")


def _parser(command: str) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fem-convect",
        usage=_USAGE,
        description="Thermal convection in planetary mantles, by finite elements.",
        epilog="Exit status: 0 done, 1 a solve, a check or the machine failed, 2 bad input.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--version", action="version", version=f"fem-convect {__version__}")
    if command == "report":
        add("folders", metavar="DIR", nargs="+", help="a result folder, or a folder of them")
        add("--figures", choices=("pdf", "svg", "png"), help="write each into figures/ instead")
        add("--output", metavar="DIR", help="where to write; default: the folder that holds all")
    elif command == "validate":
        add("names", metavar="NAME", nargs="*", help="only these built-in cases")
        add("--quick", action="store_true", help="only the cases that take seconds")
        add("--output", metavar="DIR", default="results/validation", help="default: %(default)s")
        add("--resume", action="store_true", help="keep the runs that are done")
        add("--overwrite", action="store_true", help="replace other runs; restart stopped ones")
    elif command == "import":
        add("case", metavar="MODEL.prm", help="a parameter file of ASPECT")
    elif command != "list":
        add("case", metavar="CASE", help="a built-in name, or the path of a TOML or .prm file")
        add("--set", metavar="KEY=VALUE", action="append", default=[], help="change one setting")
        add("--resolution", metavar="N", help="cells across the layer's depth")
        add("--degree", metavar="K", help="of velocity and temperature, 2 to 4")
    if command in ("run", "compare"):
        add(
            "--output",
            metavar="DIR",
            help="the result folder; default: results/NAME" + "-compare" * (command == "compare"),
        )
        add("--resume", action="store_true", help="go on from the folder's run, even if it is done")
        add("--overwrite", action="store_true", help="replace another run; restart a stopped one")
    if command == "run":
        add("--point", metavar="N", type=int, help="run only this point of a sweep, from 0")
    return parser


def _say(text: str, stream: Any = None) -> None:
    if is_first_rank():
        print(text, file=stream or sys.stdout, flush=True)


@importing()
def _case(arguments: argparse.Namespace) -> "Case":
    from fem_convect.case.case import load_with
    from fem_convect.case.layers import parse_assignment
    from fem_convect.runs.destination import to_resume

    flags = {f"mesh.{name}": getattr(arguments, name) for name in ("resolution", "degree")}
    assignments = [*arguments.set, *(f"{key}={v}" for key, v in flags.items() if v is not None)]
    name = to_resume(arguments.case) if getattr(arguments, "resume", False) else arguments.case
    return load_with(name, "the command line", dict(map(parse_assignment, assignments)))


def _run(arguments: argparse.Namespace) -> int:
    case = _case(arguments)
    with importing():
        from fem_convect.api import run

    flags = {name: getattr(arguments, name) for name in ("resume", "overwrite", "point")}
    result = run(case, arguments.output, **flags)
    _say(f"\n{result}\nResults are in {os.path.relpath(result.folder)}")
    return 1 if result.summary.get("failed") else 0


def _compare(arguments: argparse.Namespace) -> int:
    case = _case(arguments)
    from fem_convect.comparison import compare

    result = compare(case, arguments.output, resume=arguments.resume, overwrite=arguments.overwrite)
    _say(f"\n{result}\nResults are in {os.path.relpath(result.folder)}")
    return 1 if result.summary["failed"] or result.summary["agree"] is False else 0


def _list(arguments: argparse.Namespace) -> int:
    from fem_convect.case.files import built_in_cases, read_toml

    cases = built_in_cases()
    width = max(map(len, cases)) + 2
    for name, path in cases.items():
        _say(f"{name:<{width}}{read_toml(path, name)['description']}")
    return 0


def _show(arguments: argparse.Namespace) -> int:
    case = _case(arguments)
    from fem_convect.case.files import commented
    from fem_convect.case.inputs import note_of
    from fem_convect.preflight import preflight
    from fem_convect.request import check
    from fem_convect.runtime.interrupts import survive_closed_pipe

    text = check(case)
    preflight(case)
    survive_closed_pipe()
    _say(commented(note_of(case)) + text.rstrip())
    return 0


def _import(arguments: argparse.Namespace) -> int:
    from pathlib import Path

    from fem_convect.case import load
    from fem_convect.case.aspect.translation import translate
    from fem_convect.case.files import is_parameter_file

    if not is_parameter_file(path := Path(arguments.case).expanduser()):
        raise CaseError(f"import takes a parameter file of ASPECT, named *.prm, and not {path}.")
    load(path)  # whatever that refuses would make no case file either
    _say(translate(path, arguments.case).to_toml(path.name).rstrip())
    return 0


def _report(arguments: argparse.Namespace) -> int:
    from pathlib import Path

    from fem_convect.post.campaign import open_results
    from fem_convect.post.campaign_runs import is_result
    from fem_convect.post.report import write_figures, write_report
    from fem_convect.post.result import open_result

    if not is_first_rank():
        return 0
    kind, output = arguments.figures, arguments.output and Path(arguments.output).expanduser()
    if output and output.is_file():
        raise CaseError(f"--output must be a folder, and {output} is a file.")
    first, *others = folders = [Path(each).expanduser() for each in arguments.folders]
    if is_result(first) and not others:
        result = open_result(first)
        paths = write_figures(result, kind, output) if kind else [write_report(result, output)]
    else:
        runs = open_results(folders)
        paths = runs.write_figures(kind, output) if kind else [runs.report(output)]
    for path in paths:
        _say(os.path.relpath(path))
    return 0


def _validate(arguments: argparse.Namespace) -> int:
    from fem_convect.validation import validate

    flags = arguments.resume, arguments.overwrite
    passed = validate(arguments.names, arguments.quick, arguments.output, *flags, _say)
    return 0 if passed else 1


def _complain(failure: Exception) -> None:
    """Say why the run failed, even if the log is on a disk that is full."""
    # A foreign launcher ends every process when one exits, perhaps before the first has spoken.
    if is_first_rank() or isinstance(failure.__cause__, ForeignLauncher):
        with contextlib.suppress(OSError):
            print(f"error: {failure}", file=sys.stderr)
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:  # or Python would try again as it exits, and change the status
            silence(stream.fileno())


_COMMANDS = {
    "compare": _compare,
    "import": _import,
    "list": _list,
    "show": _show,
    "report": _report,
    "validate": _validate,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    command = words.pop(0) if words and words[0] in _COMMANDS else "run"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            is_ascii = stream.encoding.lower() in ("ascii", "ansi_x3.4-1968")
            stream.reconfigure(encoding="utf-8" if is_ascii else None, errors="backslashreplace")
    try:
        with python_warnings.kept():
            return _COMMANDS.get(command, _run)(_parser(command).parse_args(words))
    except CaseError as error:
        _say(f"error: {error}", sys.stderr)
        return 2
    except BrokenPipeError:
        silence(sys.stdout.fileno())
        return 1
    except Exception as error:
        if not isinstance(failure := named(error), SolveError | MachineError):
            raise
        _complain(failure)
        return 1
    except KeyboardInterrupt as interruption:
        number = interruption.signal_number if isinstance(interruption, Interrupted) else 2
        _say(str(Interrupted(number)), sys.stderr)
        return 128 + number
