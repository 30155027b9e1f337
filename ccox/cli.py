"""The `ccox` command. Nothing heavy is imported until there is a model to fit."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import ccox
from ccox.errors import CcoxError, check_choice, suggest
from ccox.io.atomic import write_whole

_FORMATS = {
    ".txt": "text",
    ".html": "html",
    ".htm": "html",
    ".tex": "latex",
    ".md": "markdown",
    ".csv": "csv",
}
_PAGE = """<!DOCTYPE html>
<meta charset="utf-8">
<title>ccox</title>
<body style="font-family:sans-serif">
"""
_EXAMPLES = """examples:
  ccox "Surv(os, os_event) ~ cens(pfs, pfs_event) + trt" colon
  ccox "Surv(os, os_event) ~ cens(ttp, ttp_event) + hormon" rotterdam --compare
  ccox "Surv(os, dead) ~ cens(pfs, progressed) + arm" trial.csv \\
       --prentice arm --landmark 1 --output report.html --plot report.png

A formula runs as Python: use only formulas that you trust."""

#: Passed on under the same names. Their values are checked where the library checks them.
_OPTIONS: dict[str, dict[str, tuple[type, str]]] = {
    "model": {
        "estimator": (
            str,
            "weighted (default), joint, conditional-mean, complete-case, mean, median or naive",
        ),
        "ties": (str, "breslow (default) or efron"),
        "curve": (str, "kaplan-meier, nelson-aalen, turnbull, cox or weibull"),
        "given": (str, "what the covariate's curve depends on, such as trt"),
        "tail": (str, "drop, largest or exponential"),
        "max_support": (int, "the most cells for each curve of the joint estimator"),
        "cov_type": (str, "nonrobust, robust or bootstrap"),
        "weights": (str, "the column of case weights"),
        "subset": (str, 'the rows to use, such as "age > 60"'),
        "id": (str, "the column that identifies subjects with several rows"),
        "missing": (str, "drop (default) or raise"),
        "reps": (int, "bootstrap replicates (default 500)"),
        "seed": (int, "the bootstrap's seed"),
        "n_jobs": (int, "processes for the bootstrap; -1 for every processor"),
    },
    "surrogacy": {
        "margin": (float, "a hazard ratio; makes the last criterion an equivalence test"),
        "landmark": (float, "also model progression by this time"),
    },
    "reading": {
        "encoding": (str, "the file's encoding, if detected wrongly"),
        "decimal": (str, "the decimal mark, . or ,"),
        "sheet": (str, "the workbook's sheet"),
    },
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CcoxError(f"{message}. See ccox --help.")


def _parser() -> _Parser:
    parser = _Parser(
        "ccox",
        usage="ccox FORMULA DATA [options]",
        description="Cox regression when a covariate is itself censored.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "formula", metavar="FORMULA", help="Surv(time, event) ~ cens(value, observed) + ..."
    )
    parser.add_argument(
        "data",
        metavar="DATA",
        help="a CSV, Excel, SAS, Stata or Parquet file; or colon or rotterdam",
    )
    parser.add_argument("--version", action="version", version=f"ccox {ccox.__version__}")
    analysis = parser.add_mutually_exclusive_group()
    analysis.add_argument("--prentice", metavar="TREATMENT", help="report Prentice's criteria")
    analysis.add_argument("--compare", action="store_true", help="fit every estimator")
    parser.add_argument(
        "--alpha", type=float, default=0.05, help="one minus the confidence level (default 0.05)"
    )
    parser.add_argument(
        "--format", help="text, html, latex, markdown or csv; by default, as --output's suffix says"
    )
    parser.add_argument("--output", metavar="FILE", help="write the report here")
    parser.add_argument("--plot", metavar="FILE", help="draw a forest plot, as .png, .pdf or .svg")
    parser.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="show a progress bar"
    )
    for title, options in _OPTIONS.items():
        group = parser.add_argument_group(title)
        for name, (kind, text) in options.items():
            group.add_argument(f"--{name.replace('_', '-')}", type=kind, help=text)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 2 for bad input."""
    try:
        parser = _parser()
        args, unknown = parser.parse_known_args(argv)
        if unknown:
            flags = [flag for action in parser._actions for flag in action.option_strings]
            raise CcoxError(f"{unknown[0]} is not an option. {suggest(unknown[0], flags)}")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            _run(args)
    except CcoxError as error:
        print(f"ccox: error: {_as_flags(str(error))}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        return 130
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"ccox: warning: {_as_flags(message)}", file=sys.stderr)
    return 0


def _as_flags(message: str) -> str:
    """Respell the library's advice, such as tail="largest", for the command line."""
    names = "|".join(name for options in _OPTIONS.values() for name in options)
    return re.sub(rf"\b({names})=(?=[\"'])", lambda m: f"--{m[1].replace('_', '-')} ", message)


def _run(args: argparse.Namespace) -> None:
    given = {
        title: {name: getattr(args, name) for name in options if getattr(args, name) is not None}
        for title, options in _OPTIONS.items()
    }
    if given["surrogacy"] and args.prentice is None:
        raise CcoxError(
            f"--{next(iter(given['surrogacy']))} belongs to a surrogacy report. Add --prentice "
            "TREATMENT."
        )
    style = args.format or _FORMATS.get(Path(args.output or "").suffix.lower(), "text")
    check_choice("--format", style, dict.fromkeys(_FORMATS.values()))
    if args.compare and args.estimator:
        raise CcoxError("--compare fits every estimator. Remove it, or --estimator.")
    _check_targets(args)

    data = _read(args.data, given["reading"])
    options = {**given["model"], "progress": args.progress, "context": {}}
    result: Any
    if args.prentice is not None:
        result = ccox.prentice(
            args.formula, data, args.prentice, alpha=args.alpha, **given["surrogacy"], **options
        )
    elif args.compare:
        result = ccox.compare(args.formula, data, alpha=args.alpha, **options)
    else:
        result = ccox.ccox(args.formula, data, **options)
    is_fit = isinstance(result, ccox.CensoredCoxResults)
    text = (
        getattr(
            result.summary(alpha=args.alpha) if is_fit else result.summary(), f"as_{style}"
        )().rstrip("\n")
        + "\n"
    )
    if style == "html":
        text = _PAGE + text
    if args.plot:
        import matplotlib

        matplotlib.use("Agg")
        ax, picture = (
            result.plot_forest(alpha=args.alpha) if is_fit else result.plot(),
            io.BytesIO(),
        )
        ax.figure.savefig(picture, format=Path(args.plot).suffix[1:].lower(), dpi=200)
        write_whole(args.plot, picture.getvalue())
    if args.output:
        write_whole(args.output, text.encode())
    else:
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)


def _check_targets(args: argparse.Namespace) -> None:
    """Refuse, before any work is done, a file that could not or must not be written."""
    if args.plot:
        check_choice("--plot's suffix", Path(args.plot).suffix.lower(), (".png", ".pdf", ".svg"))
    if Path(args.output or "").suffix.lower() in (".pdf", ".doc", ".docx", ".rtf", ".xlsx", ".png"):
        raise CcoxError(f"--output cannot write {args.output}. Use one of {', '.join(_FORMATS)}.")
    taken = [Path(args.data).expanduser()]
    for flag, name in (("--output", args.output), ("--plot", args.plot)):
        if not name:
            continue
        path = Path(name).expanduser()
        if os.path.isdir(path) or not os.path.isdir(path.parent):
            raise CcoxError(f"{flag} {name} must name a file in a folder that exists.")
        for other in taken:
            both_exist = os.path.exists(path) and os.path.exists(other)
            if os.path.realpath(path) == os.path.realpath(other) or (
                both_exist and path.samefile(other)
            ):
                what = "the data" if other is taken[0] else "the report"
                raise CcoxError(f"{flag} {name} would overwrite {what}. Choose another name.")
        taken.append(path)


def _read(source: str, options: dict[str, Any]) -> Any:
    if source not in ("colon", "rotterdam") or os.path.isfile(source):
        return ccox.read_table(source, **options)
    if options:
        raise CcoxError(
            f"--{next(iter(options))} is for files, and {source} is built in. Remove it."
        )
    return getattr(ccox, f"load_{source}")()
