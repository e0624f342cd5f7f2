"""The `buhda` command's options.

Each command imports what it needs when it runs, so that help does not wait for Dask and numba.
"""

import gc
import os
import sys
from collections.abc import Callable
from typing import Any

import click

from .._errors import InputError, describe

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# Importing and compiling make millions of objects. At Python's own rate of collecting garbage,
# looking them over takes a tenth of the time.
_OBJECTS_A_COLLECTION = 50_000


class _Section(click.Option):
    """An option that begins a section of the help."""

    def __init__(self, *args: Any, section: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


class _Detect(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        title = "Input"
        for option in self.get_params(ctx):
            title = getattr(option, "section", title)
            if record := option.get_help_record(ctx):
                sections.setdefault(title, []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Let `--pca` and `--bands` stand alone, and `--thresholds` take 3,4."""
        words: list[str] = []
        for word, following in zip(args, [*args[1:], ""], strict=False):
            if word.startswith("--thresholds="):
                words += ["--thresholds", *word.partition("=")[2].split(",")]
            elif words[-1:] == ["--thresholds"]:
                words += word.split(",")
            elif word == "--bands" and not (
                following.isidentifier() and not os.path.exists(following)
            ):
                words.append("--bands=")
            else:
                is_bare = word == "--pca" and not following.isdigit()
                words.append("--pca=all" if is_bare else word)
        return super().parse_args(ctx, words)


def _components(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None or text == "all":
        return text and True
    if not text.isdigit():
        raise click.BadParameter(f"{text!r} is not a number of components")
    return int(text)


def _bands(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    return text == "" or text


def _period(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text and "," in text:
        return [_period(context, option, part.strip()) for part in text.split(",")]
    try:
        return text and float(text)
    except ValueError:
        return text


def _option(
    names: str, metavar: str | None, text: str, section: str = "", **more: Any
) -> Decorator:
    more |= {"cls": _Section, "section": section} if section else {}
    return click.option(*names.split(), metavar=metavar, help=text, **more)


def _flag(names: str, text: str, **more: Any) -> Decorator:
    return _option(names, None, text, is_flag=True, **more)


_json = _flag("--json as_json", "Print one JSON object.")
_overwrite = _flag("--overwrite", "Replace an existing output, once the new one is complete.")
_storage = _option("--storage-option", "KEY=VALUE", "For fsspec, as anon=true.", multiple=True)
_plot = _option("--plot", "FILE", "Save a one-page summary: .png, .pdf or .svg.")
_tr = _option(
    "--tr", "SECONDS", "A step's length, for events.", type=click.FloatRange(0, min_open=True)
)
_label_column = _option("--label-column", "NAME", "The column that names the polygons of --labels.")
_CHOOSING = (
    _option(
        "--direction",
        "up|down|any",
        "Only changes of the level with this sign. A raster then dates each series' largest.",
        "Choosing the changes",
        type=click.Choice(["up", "down", "any"]),
    ),
    _option("--band", "NAME", "The band that size, level and direction refer to, with --bands."),
    _option("--between", "FIRST LAST", "Only changes on these dates: as 2018 2019-06.", nargs=2),
    _option(
        "--min-jump", "SIZE", "Only changes at least so large, in the data's unit.", type=float
    ),
    _option("--min-before", "LEVEL", "Only changes from at least this level.", type=float),
    _option("--min-strength", "STRENGTH", "Only changes at least so strong.", type=float),
    _option("--form", "jump,ramp,dip,season", "Only changes of these forms."),
    _option("--where", "FILE", "Only changes inside these polygons, or this mask."),
    _option(
        "--pick",
        "largest|first|last",
        "Only one change of each series.",
        type=click.Choice(["largest", "first", "last"]),
    ),
    _option("--min-pixels", "N", "Only changes in patches so large.", type=click.IntRange(1)),
    _option(
        "--within",
        "STEPS",
        "Join neighbours in a patch if their changes are so near.  [one event]",
        type=click.IntRange(0),
    ),
    _option("--areas", "FILE", "Write the hectares changed, by period and by --labels."),
    _option(
        "--every",
        "year|quarter|month|all",
        "The periods of --areas.  [year]",
        type=click.Choice(["year", "quarter", "month", "all"]),
    ),
)


def _choosing(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_CHOOSING):
        command = option(command)
    return command


_FORMATS = (
    ".zarr or .nc (all), .csv, .json or .parquet (the table), .tif or .nii.gz (maps), "
    ".gpkg or .geojson (patches), .tsv (BIDS events)"
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="buhda-dask")
def buhda() -> None:
    """Find the moments at which a very large panel changes."""


@buhda.command(cls=_Detect, short_help="Find the changes that are beyond the noise.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@_option("--var", "NAME,...", "The variables, bands or columns.", "Input", multiple=True)
@_option("--index", "ndvi|ndmi|nbr|ndwi", "Of Landsat, Sentinel-2 or HLS files, without clouds.")
@_option(
    "--boa-offset", "all|none|since-2022", "The Sentinel-2 scenes with ESA's offset, if in doubt."
)
@_option("--exclude", "NAME,...", "Columns or variables to leave out.", multiple=True)
@_option("--months", "FIRST-LAST", "Keep these months of each year: as 6-9, or 12,1,2.")
@_option("--stack", "NAME", "The files are more series, along this new dimension.")
@_option("--dim", "NAME", "The dimension or column to segment along.  [time]")
@_option("--group", "NAME", "The group of a store, or the sheet of a workbook.")
@_option("--transform", "log|diff|log-return", "Applied to each series first.")
@_option(
    "--mask",
    "FILE",
    "Use only the series in these polygons, or where this is not 0. With --stack, one each.",
)
@_option("--nodata", "VALUE,...", "Further values that are gaps.", multiple=True)
@_option("--qa", "NAME|GLOB", "A quality layer: what it rejects is a gap.")
@_option("--qa-keep", "VALUE,...", "Its values to keep.")
@_option("--qa-drop-bits", "BIT,...", "Its bits that reject, counted from 0.")
@_option("--normalized-difference", "A B", "Segment (A - B) / (A + B).", nargs=2)
@_option("--sep", "CHAR", "A table's separator, if it is ambiguous.")
@_option("--decimal", ".|,", "A table's decimal mark, likewise.")
@_option("--encoding", "NAME", "A table's encoding, likewise.")
@_option("--date-format", "FORMAT", "Of dates in a table, or in names: as %d/%m/%Y.")
@_storage
@_option("-o --output", "OUTPUT", f"Write {_FORMATS}.", "Output")
@_tr
@_overwrite
@_json
@_plot
@_flag("-q --quiet", "No progress and no log lines.")
@_flag("-v --verbose", "Log the plan, and every pass.")
@_option("--progress/--no-progress", None, "Show or hide the progress.", default=None)
@_choosing
@_option("--method", "robust|paper", "Fit the noise, or follow the paper.  [robust]", "Method")
@_option("--of", "NAME,...", "What changes: mean, variance, spectrum or correlation.  [mean]")
@_flag("--each", "Find each series' own changes, in place of shared ones.")
@_option(
    "--bands",
    "[DIM]",
    "With --each: the variables, or this dimension, change together.",
    callback=_bands,
)
@_option("--forms", "jump,ramp,dip,season", "With --each: the forms to look for.  [all]")
@_option("--segments", "constant|linear", "Whether segments have slopes.  [constant]")
@_flag("--runs", "Each input file is a run, with its own level and trend.")
@_option("--alpha", "P", "Chance of any false change; in each group, if any.  [0.05]", type=float)
@_option(
    "--season", "PERIOD", "Fit seasons: year, 7D, 12 (steps), 1D,7D or auto.", callback=_period
)
@_option("--trend", "DEGREE", "Fit a polynomial drift to each series.", type=int)
@_option(
    "--confounds",
    "FILE|NAME",
    "Fit this table's columns, or this coordinate. Repeat for more, or one a run.",
    multiple=True,
)
@_option(
    "--confound", "NAME,...", "Only these columns, or patterns such as trans_*.", multiple=True
)
@_option(
    "--min-size", "STEPS", "The shortest segment.  [4; with --each, 2; for paper, 1]", type=int
)
@_option("--max-changes", "N", "Keep at most this many, the strongest.", type=int)
@_option("--n-changes", "K", "Give the best K changes, significant or not.", type=int)
@_option("--tile", "SIZE", "Segment each tile apart: 64, or y=64,x=32.", multiple=True)
@_option(
    "--labels",
    "FILE",
    "Polygons, a raster or an atlas: segment each apart, or with --each add up --areas in each.",
)
@_label_column
@_option("--by", "NAME", "Segment each value of this coordinate apart.")
@_option("--pca", "[N]", "Segment all, or N, principal components.", callback=_components)
@_option("--norm", "both|l2|linf", "L2 sees changes in many series, and linf in few.  [both]")
@_option("--thresholds", "L2 LINF", "In place of calibration.", type=float, nargs=2)
@_option("--scale", "SIGMA", "The known noise scale.", type=float)
@_option("--rho", "SHARE", "The paper's merge share.  [0.3]", type=float)
@_option("--c-pm", "C", "The paper's pre-merge constant.  [2]", type=float)
@_option("--postprocess", "0|1|2", "The paper's stages.  [1]", type=int)
@_option("--seed", "N", "Of the paper's thresholds, and of the sample of --each.  [0]", type=int)
@_option("--scheduler", "ADDRESS", "Join this Dask cluster.", "Running")
@_option("--scheduler-file", "FILE", "Join the cluster that writes this file.")
@_option("--workers", "N", "Start a local cluster.  [local threads]", type=click.IntRange(1))
@_option("--memory-limit", "SIZE", "Of each local worker, or else of this process: as 2GB.")
@_option("--wait", "SECONDS", "For the scheduler [30] and workers [60].", type=click.FloatRange(0))
@_flag("--detach", "Leave the job to the cluster, and return.")
@_option("--checkpoint", "FOLDER", "Keep partial sums here, and resume from them.")
@_option("--scratch", "FOLDER", "Where large temporary data may go.")
@_flag("--dry-run", "Print the memory plan, and stop.")
def detect(**given: Any) -> None:
    """Segment zarr, NetCDF, rasters, scans or tables, and print the changes.

    INPUT is a path, a URL or a glob. Several are joined along time.

    \b
    The dates on which a scene changed, with the maps and a picture:
      buhda detect ndvi.zarr --season year -o changes.zarr --plot changes.png
    Each pixel's own date of loss, from a satellite's files as they are delivered:
      buhda detect "scenes/**/*.tif" --index nbr --season year --each --direction down -o loss.tif
    """
    from .detect import detect

    detect(**given)


def _options_of_detect(without: str, *own: click.Parameter) -> list[click.Parameter]:
    """`own` ones take the place of those with their names."""
    replaced = {option.name: option for option in own}
    kept = [replaced.pop(p.name, p) for p in detect.params if p.name not in without.split()]
    last = max(k for k, option in enumerate(kept) if option.name == "seed") + 1
    new = list(replaced.values())
    plain = [option for option in new if not isinstance(new[0], _Section)]
    return [*kept[:last], *plain, *kept[last:], *new[len(plain) :]]


@buhda.command(
    cls=_Detect,
    short_help="Cut a panel into its epochs, and print where they meet.",
    params=_options_of_detect(
        "method each bands band forms pca norm thresholds scale rho c_pm postprocess",
        _Section(
            ["--segments"],
            metavar="auto|constant|linear",
            help="Levels or lines.  [auto]",
            section="Method",
        ),
        click.Option(
            ["--season"],
            metavar="PERIOD",
            help="Fit seasons: year, 7D, 12 (steps), 1D,7D or none.  [auto]",
            callback=_period,
        ),
        click.Option(
            ["--alpha"], metavar="P", help="Of the column significant.  [0.05]", type=float
        ),
        click.Option(["--min-size"], metavar="STEPS", help="The shortest epoch.  [4]", type=int),
        click.Option(["--n-changes"], metavar="K", help="Give the best K changes.", type=int),
        click.Option(
            ["--n-states"], metavar="N", help="Share the epochs among N states.", type=int
        ),
    ),
)
def segment(**given: Any) -> None:
    """Cut a panel into its epochs, by least squares. It describes, where detect tests.

    \b
    The epochs of a scan, as BIDS events:
      buhda segment bold.nii.gz --mask brain.nii.gz -o events.tsv
    """
    from .detect import detect

    detect(**given, task="segment", band=None)


@buhda.command(
    cls=_Detect,
    short_help="Take in new dates, and say what has just changed.",
    params=_options_of_detect(
        "stack plot tr of method each forms segments runs trend min_size "
        "max_changes n_changes tile by pca norm thresholds scale rho c_pm postprocess "
        "detach checkpoint dry_run",
        _Section(
            ["-o", "--output"],
            metavar="OUTPUT",
            help="Write every confirmed alert so far: .tif, .gpkg or .geojson; or .csv or .json, "
            "with those that are still provisional.",
            section="Output",
        ),
        click.Option(
            ["--overwrite"], is_flag=True, help="Replace an output that holds more than alerts."
        ),
        click.Option(
            ["--confounds"],
            metavar="NAME|FILE",
            help="Fit this coordinate along time, or this table's columns, matched by date.",
            multiple=True,
        ),
        click.Option(
            ["--labels"], metavar="FILE", help="The districts of --areas: polygons, or a raster."
        ),
        _Section(
            ["--direction"],
            metavar="up|down",
            help="Alert only to changes of this sign.",
            type=click.Choice(["up", "down"]),
            section="Choosing the changes",
        ),
        _Section(
            ["--bands"],
            metavar="[DIM]",
            help="The variables, or this dimension, change together.",
            callback=_bands,
            section="Method",
        ),
        click.Option(
            ["--alpha"],
            metavar="P",
            help="Chance of a false alert in 100 values.  [0.01]",
            type=float,
        ),
        _Section(
            ["--state"],
            metavar="STORE",
            help="The watch's memory, with its ledger of alerts: .zarr.",
            required=True,
            section="Watching",
        ),
        click.Option(
            ["--since"], metavar="DATE|last", help="Write only these alerts, or only this run's."
        ),
        click.Option(
            ["--rebuild"], is_flag=True, help="Read the archive again, with what came too late."
        ),
    ),
)
def monitor(**given: Any) -> None:
    """Watch each series for changes. Give the same line every night.

    The first run fits the history. Later ones read only what is new. A scene that is not whole
    waits. A file that cannot be used is named and set aside, and the exit status is then 2.

    \b
      buhda monitor "scenes/*.tif" --season year --state forest.zarr -o alerts.gpkg
    """
    from .monitor import monitor

    monitor(**given)


@buhda.command("compile")
def compile_kernels() -> None:
    """Compile the kernels ahead of time, for an image or a shared folder.

    They go to NUMBA_CACHE_DIR if that is set, and serve processors of this kind.
    """
    from .compiling import compile_kernels

    compile_kernels()


@buhda.command()
@click.argument("output")
@_json
@_storage
def status(**given: Any) -> int:
    """Say whether a job is running, done or failed.

    The exit status is 0 only if it is done.
    """
    from .stored import status

    return status(**given)


@buhda.command()
@click.argument("result")
@_json
@_plot
@_option("-o --output", "OUTPUT", f"Convert to {_FORMATS}.")
@_tr
@_option("--since", "DATE|last|start", "Of a watch: only the alerts since then.")
@_overwrite
@_storage
@_choosing
@_option("--labels", "FILE", "The districts of --areas: polygons, or a raster.")
@_label_column
def show(**given: Any) -> None:
    """Print, plot or convert a stored result."""
    from .stored import show

    show(**given)


@buhda.command()
def demo() -> None:
    """Segment a simulated cube on a local cluster."""
    from .demo import demo

    demo()


def _failure(error: BaseException) -> tuple[str, int]:
    if isinstance(error, click.ClickException):
        return " ".join(error.format_message().split()), 2
    if isinstance(error, click.Abort | KeyboardInterrupt):
        return "interrupted", 1
    return describe(error), 2 if isinstance(error, InputError) else 1


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and exit. An error is one line, with status 2 for bad input and else 1."""
    if arguments is None:  # the process is our own
        gc.set_threshold(_OBJECTS_A_COLLECTION)
    try:
        code = buhda.main(arguments, "buhda", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        print(error.format_message(), file=sys.stderr)
        code = 2
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("BUHDA_TRACEBACK"):
            raise
        message, code = _failure(error)
        print(f"buhda: error: {message}", file=sys.stderr)
    sys.exit(code or 0)
