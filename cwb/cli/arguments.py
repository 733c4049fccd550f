"""The command line's grammar."""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from cwb import __version__
from cwb.models import KERNELS
from cwb.predictors.columns import folded, positions_of, suggestion

GROUPING_OPTIONS = ("bins", "period", "months", "where", "weight", "counts", "percentile", "group")
ESTIMATE_OPTIONS = ("space", "smoothing", "lower", "upper")
READER_OPTIONS = (
    "separator",
    "decimal",
    "encoding",
    "header_line",
    "sheet",
    "date_order",
    "missing",
    "wide",
)
# A solver's name here is that of its class, in lower case.
_SPACE_OF_SOLVER = {
    **dict.fromkeys(("sharp", "sinkhorn", "linear"), "densities"),
    **dict.fromkeys(("sliced", "copula", "particles"), "samples"),
}
_MANY: dict[str, Any] = {"nargs": "+", "action": "extend"}
_TAKE_NUMBERS = ("--at", "--missing", "--bandwidth", "--lower", "--upper")
_EXAMPLE = """example:
  cwb fit visits.csv --predictor age --bins 20 --response dbp sbp --at 25 45 65 --out out/bp
  cwb predict out/bp/fit.npz --at 85 105 --out out/bp-older"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        stop = "" if message.endswith((".", "?")) else "."
        self.exit(2, f"cwb: error: {message}{stop} See '{self.prog} --help'.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The options, or ``SystemExit`` after a message."""
    parser = _Parser(
        prog="cwb",
        description="Predict whole distributions from a table with one observation a row.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"cwb {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{fit,predict}")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    fit = command("fit", "Fit a table, predict, and write a summary, a figure and the fit.")
    formats = "a text table, xlsx, Parquet, Feather, Stata, SAS or SPSS"
    fit.add_argument("file", type=Path, metavar="FILE", help=formats)
    _add_grouping(fit)
    _add_predicting(fit)
    _add_model(fit)
    _add_reading(fit)
    predict = command("predict", "Predict from a saved fit.")
    predict.add_argument("file", type=Path, metavar="FIT", help="a fit.npz, or its folder")
    _add_predicting(predict)

    options = parser.parse_args(_shield_negatives(argv))
    if options.command == "fit":
        _check_weights(options, fit)
        _settle_model(options, fit)
        _settle_bounds(options, fit)
        _settle_space(options, fit)
        _check_formula(options, fit)
    elif options.serial and options.intervals is None:
        predict.error("--serial changes only the intervals, so add --intervals")
    return options


def _add_grouping(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("columns and groups").add_argument
    add("--predictor", **_MANY, required=True, metavar="COL", help="numbers, dates or labels")
    add("--response", **_MANY, required=True, metavar="COL", help="the columns to predict jointly")
    add("--group", **_MANY, metavar="COL", help="ids, such as a subject's; each gives one response")
    add("--bins", type=int, metavar="N", help="group a numeric predictor into N equal bins")
    periods = ("year", "month", "day", "dayofyear", "monthofyear")
    add("--period", choices=periods, help="group a date predictor by the calendar")
    add("--months", **_MANY, metavar="M", help="keep only these months, by number or name")
    add("--where", **_MANY, metavar="CONDITION", help="keep rows that meet all, as in 'age>=30'")
    add("--weight", metavar="COL", help="sampling weights")
    add("--counts", metavar="COL", help="how often each row was observed")
    add("--percentile", metavar="COL", help="the levels of published quantiles or brackets")
    add(
        "--wide",
        action="store_true",
        help="the table has a column a year; --predictor names the years, --response their cells",
    )
    add(
        "--space",
        choices=("quantiles", "densities", "gaussians", "samples"),
        help="how to hold each group (default: quantiles for one response, else densities); "
        "samples and gaussians need no grid, so they suit many responses",
    )
    add(
        "--smoothing",
        choices=("sj", "sj_dpi", "nrd0", "nrd"),
        help="the rule that smooths each group (default: none for quantiles, sj for densities)",
    )
    for flag, extreme in (("--lower", "least"), ("--upper", "greatest")):
        add(
            flag,
            **_MANY,
            type=_bounds,
            metavar="BOUND",
            help=f"the {extreme} possible value: one, or for each response a number or none",
        )


def _add_predicting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("predictions").add_argument
    add(
        "--at",
        **_MANY,
        required=True,
        type=str.strip,
        metavar="VALUE",
        help="where to predict; join several predictors' values with commas, as in 25,30 45,30",
    )
    add("--out", required=True, type=_folder, metavar="DIR", help="the folder to write to")
    add(
        "--intervals",
        nargs="?",
        const=0.95,
        type=_level,
        metavar="LEVEL",
        help="add bootstrap intervals (level 0.95 unless given)",
    )
    add(
        "--serial",
        action="store_true",
        help="allow for noise that is correlated along the groups' order, as in a time series",
    )
    add("--seed", type=_seed, default=0, help="for the tests and the intervals (default 0)")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--model",
        choices=("global", "local"),
        help="global unless --bandwidth or --kernel is given",
    )
    add(
        "--formula",
        metavar="TEXT",
        help="the global model's terms, as in 'spline(age, 4) * sex' (default: a line in each)",
    )
    add(
        "--group-weights",
        choices=("equal", "size"),
        default="equal",
        help="count the groups equally (the default), or by their sample sizes",
    )
    add(
        "--bandwidth",
        **_MANY,
        type=_bandwidths,
        metavar="H",
        help="one, or one for each predictor, in its units; cross-validated by default",
    )
    add("--kernel", metavar="NAME", help=f"{', '.join(KERNELS)} (default gaussian)")
    add(
        "--solver",
        choices=tuple(_SPACE_OF_SOLVER),
        metavar="NAME",
        help="for densities sharp (the default), sinkhorn or linear; for samples sliced (the "
        "default), copula or particles, each of which implies --space samples",
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading (detected unless given)").add_argument
    add("--separator", metavar="S", help="one character, tab or space")
    add("--decimal", choices=(".", ","), metavar=".|,", help="the decimal mark")
    add("--encoding", metavar="E", help="such as utf-8 or cp1252")
    add("--header-line", type=int, metavar="N", help="the line with the column names, from 1")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="the order of a date's fields")
    add("--missing", **_MANY, type=str.strip, metavar="CODE", help="missing-value codes, or none")


def _check_weights(options: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    if sum(each is not None for each in (options.weight, options.counts, options.percentile)) > 1:
        parser.error("give only one of --weight, --counts and --percentile")
    if options.percentile is not None and options.group_weights == "size":
        parser.error("the rows of --percentile have no sample sizes for --group-weights size")


def _settle_model(options: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    is_tuned = bool(options.bandwidth or options.kernel)
    if options.model == "global" and is_tuned:
        parser.error("--bandwidth and --kernel belong to --model local")
    options.model = options.model or ("local" if is_tuned else "global")
    if options.formula is not None and options.model == "local":
        parser.error(
            "--formula belongs to the global model, so leave out --model local, --bandwidth and "
            "--kernel"
        )
    if options.bandwidth:
        options.bandwidth = [each for group in options.bandwidth for each in group]
        if len(options.bandwidth) not in (1, len(options.predictor)):
            parser.error(
                f"--bandwidth has {len(options.bandwidth)} values; give one, or one for each "
                "--predictor. The decimal mark is a point"
            )


def _settle_space(options: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Fill in the space, and refuse a solver or an option that does not suit it."""
    count, served = len(options.response), _SPACE_OF_SOLVER.get(options.solver)
    if options.space is None and served != "samples":
        if served and count == 1:
            parser.error("one response column is solved exactly, so leave --solver out")
        options.space = "quantiles" if count == 1 else "densities"
        return
    options.space = options.space or served
    if served not in (None, options.space):
        solvers = [name for name, space in _SPACE_OF_SOLVER.items() if space == options.space]
        advice = f"take {', '.join(solvers)}" if solvers else "are solved exactly, so leave it out"
        parser.error(f"--solver {options.solver} is for --space {served}; {options.space} {advice}")
    from cwb.data.estimate.options import EstimateOptions

    chosen = {name: getattr(options, name) for name in ESTIMATE_OPTIONS}
    try:
        EstimateOptions(**chosen).space_for(count)
    except ValueError as cause:
        parser.error(str(cause))


def _check_formula(options: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Refuse what no table could make right, since reading one can take minutes."""
    if options.formula is None:
        return
    from cwb.predictors.formulas.algebra import products

    try:
        terms = products(options.formula, lambda atom: atom)
    except ValueError as cause:
        parser.error(f"argument --formula: {' '.join(str(cause).split())}")
    for name in (atom for term in terms for atom in term):
        while not isinstance(name, str):
            name = name.argument
        # Only the table can tell of `sex=male`, `date (month of year)`, or a date's year.
        stems = name, name.partition("=")[0], name.rpartition(" (")[0]
        is_named = any(positions_of(stem, options.predictor) for stem in stems)
        if not is_named and folded(name) not in ("year", "month"):
            hint = suggestion(name, options.predictor, "predictors")
            parser.error(f"--formula has {name!r}, which is not a --predictor. {hint}")


def _settle_bounds(options: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    """Leave each of ``lower`` and ``upper`` as a number or ``None`` for every response."""
    count = len(options.response)
    for name in ("lower", "upper"):
        bounds = [each for group in getattr(options, name) or [[None]] for each in group]
        if len(bounds) not in (1, count):
            parser.error(
                f"--{name} has {len(bounds)} values; give one, or one for each --response, with "
                "none for no bound. The decimal mark is a point"
            )
        setattr(options, name, bounds * (count // len(bounds)))
    for name, low, high in zip(options.response, options.lower, options.upper, strict=True):
        if (-math.inf if low is None else low) >= (math.inf if high is None else high):
            parser.error(f"--lower must be below --upper for {name!r}")


def _shield_negatives(argv: Sequence[str]) -> list[str]:
    """Put a space before values such as -5,3 and -1e3, which argparse would take for options."""
    shielded, option = [], ""
    for word in map(str, argv):
        if option in _TAKE_NUMBERS and re.match(r"-(\.?\d|inf)", word):
            word = " " + word
        elif word.startswith("--"):
            option = word
        shielded.append(word)
    return shielded


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _bandwidths(text: str) -> list[float]:
    values = [_number(part) for part in text.split(",")]
    if not all(0 < value < math.inf for value in values):
        raise argparse.ArgumentTypeError(f"must be a positive number, got {text.strip()!r}")
    return values


def _bounds(text: str) -> list[float | None]:
    parts = [part.strip().lower() for part in text.split(",")]
    if any(part != "none" and math.isnan(_number(part)) for part in parts):
        raise argparse.ArgumentTypeError(f"must be a number or none, got {text.strip()!r}")
    return [None if part == "none" else float(part) for part in parts]


def _level(text: str) -> float:
    if not 0.5 <= _number(text) <= 0.999:
        raise argparse.ArgumentTypeError(f"must be from 0.5 to 0.999, such as 0.9; got {text!r}")
    return float(text)


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**31):
        raise argparse.ArgumentTypeError(f"must be a whole number below 2^31, got {text!r}")
    return int(text)


def _folder(text: str) -> Path:
    if not text.strip():
        raise argparse.ArgumentTypeError("must name a folder")
    return Path(text)
