import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TUTORIAL_FILES = ROOT / "build/tutorial-files"
os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])

project = "buhda-dask"
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "sphinxcontrib.programoutput",
]
html_theme = "pydata_sphinx_theme"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_param = False  # or parameters that share a description would each repeat it
napoleon_use_rtype = False
plot_include_source = True
plot_working_directory = str(TUTORIAL_FILES)
plot_formats = ["png"]
plot_html_show_formats = plot_html_show_source_link = False
# One sidebar leaves room for the numbered equations and for lines of code.
html_theme_options = {"secondary_sidebar_items": []}
html_sidebars = {"**": ["sidebar-nav-bs", "page-toc"], "index": []}
smartquotes = False  # which would turn an option's two hyphens into a dash


def escape_globs(_app, _context, lines):
    lines[:] = [line.replace("*", r"\*") for line in lines]


def write_tutorial_files(_app):
    shutil.rmtree(TUTORIAL_FILES, ignore_errors=True)
    TUTORIAL_FILES.mkdir(parents=True)
    script = ROOT / "examples/tutorial_files.py"
    subprocess.run([sys.executable, script], cwd=TUTORIAL_FILES, check=True)


def setup(app):
    app.connect("builder-inited", write_tutorial_files)
    app.connect("sphinx-click-process-description", escape_globs)
