"""Markdown tables on standard output, a row as soon as it is measured."""

import importlib
import sys
from pathlib import Path


def heading(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    print("|" + "---|" * len(columns), flush=True)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def verdict(met):
    return "met" if met else "MISSED"


def trials(name):
    """A module of ../shared/trials, which holds the real data's labels and the scenes."""
    folder = Path(__file__).resolve().parents[2] / "shared/trials"
    if not folder.is_dir():
        sys.exit(f"{folder} is absent")
    sys.path.append(str(folder))
    return importlib.import_module(name)
