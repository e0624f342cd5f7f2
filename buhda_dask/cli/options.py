"""How the commands declare their options, and the options that several of them share."""

import os
from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Section(click.Option):
    """An option that begins a section of the help."""

    def __init__(self, *args: Any, section: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


class SectionedCommand(click.Command):
    """A command whose help is in sections."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        title = "Input"
        for parameter in self.get_params(ctx):
            title = getattr(parameter, "section", title)
            if record := parameter.get_help_record(ctx):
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


def parsed_components(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    if text is None or text == "all":
        return text and True
    if not text.isdigit():
        raise click.BadParameter(f"{text!r} is not a number of components")
    return int(text)


def parsed_bands(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    return text == "" or text


def parsed_period(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    if text and "," in text:
        return [parsed_period(context, parameter, part.strip()) for part in text.split(",")]
    try:
        return text and float(text)
    except ValueError:
        return text


def option(names: str, metavar: str | None, text: str, section: str = "", **more: Any) -> Decorator:
    more |= {"cls": Section, "section": section} if section else {}
    return click.option(*names.split(), metavar=metavar, help=text, **more)


def flag(names: str, text: str, **more: Any) -> Decorator:
    return option(names, None, text, is_flag=True, **more)


json_option = flag("--json as_json", "Print one JSON object.")
overwrite_option = flag("--overwrite", "Replace an existing output, once the new one is complete.")
storage_option = option("--storage-option", "KEY=VALUE", "For fsspec, as anon=true.", multiple=True)
plot_option = option("--plot", "FILE", "Save a one-page summary: .png, .pdf or .svg.")
tr_option = option(
    "--tr", "SECONDS", "A step's length, for events.", type=click.FloatRange(0, min_open=True)
)
label_column_option = option(
    "--label-column", "NAME", "The column that names the polygons of --labels."
)
_CHOOSING = (
    option(
        "--direction",
        "up|down|any",
        "Only changes of the level with this sign. A raster then dates each series' largest.",
        "Choosing the changes",
        type=click.Choice(["up", "down", "any"]),
    ),
    option("--band", "NAME", "The band that size, level and direction refer to, with --bands."),
    option("--between", "FIRST LAST", "Only changes on these dates: as 2018 2019-06.", nargs=2),
    option("--min-jump", "SIZE", "Only changes at least so large, in the data's unit.", type=float),
    option("--min-before", "LEVEL", "Only changes from at least this level.", type=float),
    option("--min-strength", "STRENGTH", "Only changes at least so strong.", type=float),
    option("--form", "jump,ramp,dip,season", "Only changes of these forms."),
    option("--where", "FILE", "Only changes inside these polygons, or this mask."),
    option(
        "--pick",
        "largest|first|last",
        "Only one change of each series.",
        type=click.Choice(["largest", "first", "last"]),
    ),
    option("--min-pixels", "N", "Only changes in patches so large.", type=click.IntRange(1)),
    option(
        "--within",
        "STEPS",
        "Join neighbours in a patch if their changes are so near.  [one event]",
        type=click.IntRange(0),
    ),
    option("--areas", "FILE", "Write the hectares changed, by period and by --labels."),
    option(
        "--every",
        "year|quarter|month|all",
        "The periods of --areas.  [year]",
        type=click.Choice(["year", "quarter", "month", "all"]),
    ),
)


def choosing_options(command: Callable[..., Any]) -> Callable[..., Any]:
    for decorator in reversed(_CHOOSING):
        command = decorator(command)
    return command


FORMATS = (
    ".zarr or .nc (all), .csv, .json or .parquet (the table), .tif or .nii.gz (maps), "
    ".gpkg or .geojson (patches), .tsv (BIDS events)"
)
