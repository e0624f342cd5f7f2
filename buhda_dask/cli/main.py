"""The `buhda` command's options.

Each command imports what it needs when it runs, so that help does not wait for Dask and numba.
"""

import gc
import os
import sys
from typing import Any

import click

from .._errors import InputError, describe
from .options import (
    FORMATS,
    Section,
    SectionedCommand,
    choosing_options,
    flag,
    json_option,
    label_column_option,
    option,
    overwrite_option,
    parsed_bands,
    parsed_components,
    parsed_period,
    plot_option,
    storage_option,
    tr_option,
)

# Importing and compiling make millions of objects. At Python's own rate of collecting garbage,
# looking them over takes a tenth of the time.
_OBJECTS_A_COLLECTION = 50_000


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="buhda-dask")
def buhda() -> None:
    """Find the moments at which a very large panel changes."""


@buhda.command(cls=SectionedCommand, short_help="Find the changes that are beyond the noise.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@option("--var", "NAME,...", "The variables, bands or columns.", "Input", multiple=True)
@option("--index", "ndvi|ndmi|nbr|ndwi", "Of Landsat, Sentinel-2 or HLS files, without clouds.")
@option(
    "--boa-offset", "all|none|since-2022", "The Sentinel-2 scenes with ESA's offset, if in doubt."
)
@option("--exclude", "NAME,...", "Columns or variables to leave out.", multiple=True)
@option("--months", "FIRST-LAST", "Keep these months of each year: as 6-9, or 12,1,2.")
@option("--stack", "NAME", "The files are more series, along this new dimension.")
@option("--dim", "NAME", "The dimension or column to segment along.  [time]")
@option("--group", "NAME", "The group of a store, or the sheet of a workbook.")
@option("--transform", "log|diff|log-return", "Applied to each series first.")
@option(
    "--mask",
    "FILE",
    "Use only the series in these polygons, or where this is not 0. With --stack, one each.",
)
@option("--nodata", "VALUE,...", "Further values that are gaps.", multiple=True)
@option("--qa", "NAME|GLOB", "A quality layer: what it rejects is a gap.")
@option("--qa-keep", "VALUE,...", "Its values to keep.")
@option("--qa-drop-bits", "BIT,...", "Its bits that reject, counted from 0.")
@option("--normalized-difference", "A B", "Segment (A - B) / (A + B).", nargs=2)
@option("--sep", "CHAR", "A table's separator, if it is ambiguous.")
@option("--decimal", ".|,", "A table's decimal mark, likewise.")
@option("--encoding", "NAME", "A table's encoding, likewise.")
@option("--date-format", "FORMAT", "Of dates in a table, or in names: as %d/%m/%Y.")
@storage_option
@option("-o --output", "OUTPUT", f"Write {FORMATS}.", "Output")
@tr_option
@overwrite_option
@json_option
@plot_option
@flag("-q --quiet", "No progress and no log lines.")
@flag("-v --verbose", "Log the plan, and every pass.")
@option("--progress/--no-progress", None, "Show or hide the progress.", default=None)
@choosing_options
@option("--method", "robust|paper", "Fit the noise, or follow the paper.  [robust]", "Method")
@option("--of", "NAME,...", "What changes: mean, variance, spectrum or correlation.  [mean]")
@flag("--each", "Find each series' own changes, in place of shared ones.")
@option(
    "--bands",
    "[DIM]",
    "With --each: the variables, or this dimension, change together.",
    callback=parsed_bands,
)
@option("--forms", "jump,ramp,dip,season", "With --each: the forms to look for.  [all]")
@option("--segments", "constant|linear", "Whether segments have slopes.  [constant]")
@flag("--runs", "Each input file is a run, with its own level and trend.")
@option("--alpha", "P", "Chance of any false change; in each group, if any.  [0.05]", type=float)
@option(
    "--season",
    "PERIOD",
    "Fit seasons: year, 7D, 12 (steps), 1D,7D or auto.",
    callback=parsed_period,
)
@option("--trend", "DEGREE", "Fit a polynomial drift to each series.", type=int)
@option(
    "--confounds",
    "FILE|NAME",
    "Fit this table's columns, or this coordinate. Repeat for more, or one a run.",
    multiple=True,
)
@option("--confound", "NAME,...", "Only these columns, or patterns such as trans_*.", multiple=True)
@option("--min-size", "STEPS", "The shortest segment.  [4; with --each, 2; for paper, 1]", type=int)
@option("--max-changes", "N", "Keep at most this many, the strongest.", type=int)
@option("--n-changes", "K", "Give the best K changes, significant or not.", type=int)
@option("--tile", "SIZE", "Segment each tile apart: 64, or y=64,x=32.", multiple=True)
@option(
    "--labels",
    "FILE",
    "Polygons, a raster or an atlas: segment each apart, or with --each add up --areas in each.",
)
@label_column_option
@option("--by", "NAME", "Segment each value of this coordinate apart.")
@option("--pca", "[N]", "Segment all, or N, principal components.", callback=parsed_components)
@option("--norm", "both|l2|linf", "L2 sees changes in many series, and linf in few.  [both]")
@option("--thresholds", "L2 LINF", "In place of calibration.", type=float, nargs=2)
@option("--scale", "SIGMA", "The known noise scale.", type=float)
@option("--rho", "SHARE", "The paper's merge share.  [0.3]", type=float)
@option("--c-pm", "C", "The paper's pre-merge constant.  [2]", type=float)
@option("--postprocess", "0|1|2", "The paper's stages.  [1]", type=int)
@option("--seed", "N", "Of the paper's thresholds, and of the sample of --each.  [0]", type=int)
@option("--scheduler", "ADDRESS", "Join this Dask cluster.", "Running")
@option("--scheduler-file", "FILE", "Join the cluster that writes this file.")
@option("--workers", "N", "Start a local cluster.  [local threads]", type=click.IntRange(1))
@option("--memory-limit", "SIZE", "Of each local worker, or else of this process: as 2GB.")
@option("--wait", "SECONDS", "For the scheduler [30] and workers [60].", type=click.FloatRange(0))
@flag("--detach", "Leave the job to the cluster, and return.")
@option("--checkpoint", "FOLDER", "Keep partial sums here, and resume from them.")
@option("--scratch", "FOLDER", "Where large temporary data may go.")
@flag("--dry-run", "Print the memory plan, and stop.")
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
    """Return the options of `detect`, but for the names in `without`, with a command's `own`.

    One of its own replaces that of the same name. The others end the section on the method, unless
    the first of them begins a section.
    """
    replaced = {parameter.name: parameter for parameter in own}
    kept = [replaced.pop(p.name, p) for p in detect.params if p.name not in without.split()]
    new = list(replaced.values())
    if isinstance(new[0], Section):
        return kept + new
    end = [parameter.name for parameter in kept].index("seed") + 1
    return kept[:end] + new + kept[end:]


@buhda.command(
    cls=SectionedCommand,
    short_help="Cut a panel into its epochs, and print where they meet.",
    params=_options_of_detect(
        "method each bands band forms pca norm thresholds scale rho c_pm postprocess",
        Section(
            ["--segments"],
            metavar="auto|constant|linear",
            help="Levels or lines.  [auto]",
            section="Method",
        ),
        click.Option(
            ["--season"],
            metavar="PERIOD",
            help="Fit seasons: year, 7D, 12 (steps), 1D,7D or none.  [auto]",
            callback=parsed_period,
        ),
        click.Option(
            ["--alpha"], metavar="P", help="Of the column significant.  [0.05]", type=float
        ),
        click.Option(["--seed"], metavar="N", help="No effect, as nothing is random.", type=int),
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
    cls=SectionedCommand,
    short_help="Take in new dates, and say what has just changed.",
    params=_options_of_detect(
        "stack plot tr of method each forms segments runs trend min_size "
        "max_changes n_changes tile by pca norm thresholds scale rho c_pm postprocess "
        "detach checkpoint dry_run",
        Section(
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
        Section(
            ["--direction"],
            metavar="up|down",
            help="Alert only to changes of this sign.",
            type=click.Choice(["up", "down"]),
            section="Choosing the changes",
        ),
        Section(
            ["--bands"],
            metavar="[DIM]",
            help="The variables, or this dimension, change together.",
            callback=parsed_bands,
            section="Method",
        ),
        click.Option(
            ["--alpha"],
            metavar="P",
            help="Chance of a false alert in 100 values.  [0.01]",
            type=float,
        ),
        click.Option(
            ["--seed"], metavar="N", help="Of the sample that the watch learns from.  [0]", type=int
        ),
        Section(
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
@json_option
@storage_option
def status(**given: Any) -> int:
    """Say whether a job is running, done or failed.

    The exit status is 0 only if it is done.
    """
    from .stored import status

    return status(**given)


@buhda.command()
@click.argument("result")
@json_option
@plot_option
@option("-o --output", "OUTPUT", f"Convert to {FORMATS}.")
@tr_option
@option("--since", "DATE|last|start", "Of a watch: only the alerts since then.")
@overwrite_option
@storage_option
@choosing_options
@option("--labels", "FILE", "The districts of --areas: polygons, or a raster.")
@label_column_option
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
