"""The `ppl` command: fit or explain the `model` that a Python file defines."""

import argparse
import codecs
import importlib.util
import io
import json
import linecache
import logging
import math
import os
import sys
import traceback
import types
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from pathlib import Path

import ppl
from ppl.errors import ConvergenceWarning, Error
from ppl.results import Result
from ppl.results.archive import destination
from ppl.results.text import printable

FAILED, NOT_CONVERGED, INTERRUPTED = 1, 3, 130  # argparse takes 2
_EXIT_CODES = "exit codes: 0 success, 1 error, 2 bad arguments, 3 ran but did not converge, 130 interrupted"
_MOST_PLACES_SHOWN = 4  # of a traceback: the innermost, since a recursion could fill the screen
_BYTE_ORDER_MARKS = {  # UTF-32 first, since its little-endian mark starts with that of UTF-16
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_REMEDIES = {
    SyntaxError: "Correct that line: the file must be valid Python.",
    NameError: "Check the spelling, and that the name is defined or imported above that line.",
    ImportError: "Check the spelling, install the package, or put the module beside the model file.",
    AttributeError: "Check the spelling of the name.",
    FileNotFoundError: "A relative path starts at the working folder; Path(__file__).parent is the model file's own.",
    SystemExit: 'Move the call under `if __name__ == "__main__":`, which ppl does not run.',
    BaseException: "Correct that line and run again.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console need not have every letter of a name
    args = _parser().parse_args(argv)
    path = Path(os.path.abspath(os.path.expanduser(args.file)))
    try:
        return args.command(path, args)
    except KeyboardInterrupt:
        print("ppl: interrupted", file=sys.stderr)
        return INTERRUPTED
    except (Exception, SystemExit) as error:
        lines = _users_lines(error, path)
        if not lines and not isinstance(error, Error):
            raise  # a fault in ppl itself, whose traceback is worth reporting
        print(*lines, _complaint(error), sep="\n", file=sys.stderr)
        return FAILED


def _whole_number(least: int) -> Callable[[str], int]:
    """A parser for an argument that must be at least so large."""

    def parse(text: str) -> int:
        if not (text.strip().isdecimal() and int(text) >= least):
            raise argparse.ArgumentTypeError(f"needs a whole number, {least} or more, not {text!r}")
        return int(text)

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("ppl", description="Fit the `model` that a Python file defines.")
    parser.add_argument("--version", action="version", version=f"ppl {ppl.__version__}")
    commands = parser.add_subparsers(required=True, title="commands")
    run = commands.add_parser("run", help="sample: the plan goes to standard error, the summary to standard output")
    explain = commands.add_parser("explain", help="show the plan on standard error, and draw nothing")
    parser.epilog = run.epilog = _EXIT_CODES
    for sub, command in ((run, _run), (explain, _explain)):
        sub.set_defaults(command=command)
        sub.add_argument("file", metavar="FILE", help="a Python file that defines `model`")
        sub.add_argument("--method", default="auto", help="auto (the default), gibbs, or a method such as nuts")
    run.add_argument("--draws", type=_whole_number(1), metavar="N", help="draws a chain (default: until converged)")
    run.add_argument("--tune", type=_whole_number(0), metavar="N", help="warm-up iterations a chain")
    run.add_argument("--chains", type=_whole_number(1), metavar="N", help="number of chains (default: 4)")
    run.add_argument("--seed", type=_whole_number(0), metavar="N", help="the same seed gives the same draws")
    run.add_argument("-o", "--output", metavar="FIT.npz", help="save the result, for ppl.load")
    run.add_argument("--report", metavar="PAGE.html", help="write the plan, summary and plots as one page")
    run.add_argument("--json", action="store_true", help="print the summary as JSON")
    run.add_argument("--unfold", action="store_true", help="print every row of a long array")
    return parser


def _explain(path: Path, args: argparse.Namespace) -> int:
    model = _model(path)
    before = logging.root.manager.disable
    logging.disable(logging.INFO)  # printed below instead, so that it shows once however the file set up logging
    try:
        plan = ppl.explain(model, args.method)
    finally:
        logging.disable(before)
    print(plan, file=sys.stderr)
    return 0


def _run(path: Path, args: argparse.Namespace) -> int:
    output, report = _destinations(path, args)
    given = {"draws": args.draws, "tune": args.tune, "chains": args.chains, "seed": args.seed}
    options = {name: value for name, value in given.items() if value is not None}
    model = _model(path)
    with redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # repeated below the summary, where it will be seen
        result = ppl.infer(model, args.method, **options)
    try:
        if output:
            result.save(output)
        if report:
            result.report(report)
    finally:  # a full disk should not cost the summary too
        _show(_summary_text(result, args))
        for problem in result.warnings:
            print(f"warning: {printable(problem)}", file=sys.stderr)
    if result.interrupted:
        print("ppl: interrupted; these are the draws that had finished", file=sys.stderr)
        return INTERRUPTED
    return NOT_CONVERGED if result.warnings else 0


def _destinations(path: Path, args: argparse.Namespace) -> tuple[Path | None, Path | None]:
    """Where the result and the report go. They are checked first, so that no run is wasted on a bad path."""
    output = None if args.output is None else destination(args.output)
    report = None if args.report is None else destination(args.report)
    if path.resolve() in (output, report):
        raise Error(f"Writing {args.file} would destroy the model file. Choose another path.")
    if output is not None and output == report:
        raise Error(f"--output and --report are both {args.output}. Give each its own path.")
    return output, report


def _summary_text(result: Result, args: argparse.Namespace) -> str:
    if args.json:
        return _as_json(result)
    summary = result.summary()
    return str(summary.unfolded() if args.unfold else summary)


def _show(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:  # as under `| head`; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _as_json(result: Result) -> str:
    def number(value: float | None) -> float | None:
        return float(value) if value is not None and math.isfinite(value) else None

    rows = result.summary().to_dict()
    document = {
        "converged": not result.warnings,
        "interrupted": bool(result.interrupted),
        "warnings": result.warnings,
        "log_evidence": number(result.log_evidence),
        "log_evidence_error": number(result.log_evidence_error),
        "plan": [{"variables": s.variables, "method": s.method, "reason": s.reason} for s in result.plan],
        "summary": {label: {column: number(value) for column, value in row.items()} for label, row in rows.items()},
    }
    return json.dumps(document, indent=2)


def _model(path: Path) -> ppl.Model:
    """Run the file as a module that can import its siblings, and take its `model`."""
    source = _source(path)
    # Tracebacks read their lines here, since Python itself cannot decode every file that `_source` can.
    linecache.cache[str(path)] = (len(source), None, [line + "\n" for line in source.split("\n")], str(path))
    module = types.ModuleType("__ppl_model__")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.argv = [str(path)]
    sys.path.insert(0, str(path.resolve().parent))
    with redirect_stdout(sys.stderr):  # standard output is the summary's alone
        exec(compile(source, str(path), "exec"), vars(module))
    model = vars(module).get("model")
    if isinstance(model, ppl.Model):
        return model
    others = [name for name, value in vars(module).items() if isinstance(value, ppl.Model)]
    fault = "defines no `model`" if model is None else f"defines `model` as a {type(model).__name__}, not a ppl.Model"
    remedy = 'Declare it by `with ppl.Model() as model:`, outside any function or `if __name__ == "__main__":` block.'
    if others:
        remedy = f"Add the line `model = {others[0]}`."
    raise Error(f"{path.name} {fault}. {remedy}")


def _source(path: Path) -> str:
    """The file's text, in the encoding that a byte-order mark or a coding line declares, or else UTF-8."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise Error(f"Cannot read {path}: {error.strerror}. Give the path of a Python file.") from None
    remedy = "Save it as UTF-8, or name its encoding on the first line, as in `# coding: cp1252` or `# coding: gbk`."
    wide = next((encoding for encoding, boms in _BYTE_ORDER_MARKS.items() if raw.startswith(boms)), None)
    if path.suffix == ".ipynb":
        raise Error(f"{path.name} is a notebook. Export it as a Python script, or call ppl.infer(model) inside it.")
    if not wide and b"\0" in raw:
        raise Error(f"{path.name} is not Python source, or is UTF-16 with no byte-order mark. Save it as UTF-8.")
    try:
        return io.TextIOWrapper(io.BytesIO(raw), wide).read() if wide else importlib.util.decode_source(raw)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise Error(f"{path.name}, line {line}, is not valid {error.encoding} text. {remedy}") from None
    except (SyntaxError, LookupError, UnicodeError) as error:
        raise Error(f"Cannot decode {path.name}: {error}. {remedy}") from None


def _users_lines(error: BaseException, path: Path) -> list[str]:
    """The last places that an error passed through in the model file and the modules beside it."""
    libraries = [Path(ppl.__file__).resolve().parent, Path(os.__file__).resolve().parent]

    def is_users(name: str) -> bool:
        file = Path(name).resolve()
        installed = "site-packages" in file.parts or any(map(file.is_relative_to, libraries))
        beside = file.suffix == ".py" and file.is_relative_to(path.resolve().parent) and not installed
        return name == str(path) or (beside and file.is_file())

    frames = traceback.extract_tb(error.__traceback__)
    places = [(frame.filename, frame.lineno) for frame in frames if is_users(frame.filename)]
    if isinstance(error, SyntaxError) and error.filename and is_users(error.filename):
        places.append((error.filename, error.lineno))
    return [
        f"{file}, line {line}:\n    {printable(linecache.getline(file, line or 0).strip().expandtabs())}"
        for file, line in list(dict.fromkeys(places))[-_MOST_PLACES_SHOWN:]
    ]


def _complaint(error: BaseException) -> str:
    if isinstance(error, Error):
        return f"error: {error}"
    remedy = next(remedy for kind, remedy in _REMEDIES.items() if isinstance(error, kind))
    message = error.msg if isinstance(error, SyntaxError) else error
    return f"error: {type(error).__name__}: {message}\n{remedy}"
