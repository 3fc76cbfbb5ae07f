"""Sphinx's settings. `make docs` builds the site from these pages, the docstrings and examples."""

import functools
import importlib
import inspect
import re

from sphinx.application import Sphinx

import csrec

project, release = "csrec", csrec.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["templates"]
templates_path = ["templates"]
default_role = "autolink"
myst_heading_anchors = 3

autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "ignore_pattern": r"demo\.py",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}

html_theme, html_title = "furo", f"csrec {release}"
html_show_copyright = html_copy_source = False

_RESULTS = csrec.Recovery, csrec.Spectrum, csrec.Tones, csrec.LassoPath, csrec.Dictionary


def _link_to_the_gallery(app: Sphinx, page: str, source: list[str]) -> None:
    """In the repository a page links to an example's script. On the site it links to its page."""
    source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery/\1.rst)", source[0])
    source[0] = source[0].replace("](../examples)", "](gallery/index.rst)")


def _own_methods(module: str, name: str) -> list[str]:
    """A class's public methods, without those that SciPy or scikit-learn gave it."""
    methods = inspect.getmembers(getattr(importlib.import_module(module), name), inspect.isfunction)
    return [key for key, each in methods if key[0] != "_" and each.__module__.startswith("csrec")]


autosummary_context = {"own_methods": _own_methods}
# That function cannot be pickled with the other settings, which only makes a rebuild slower.
suppress_warnings = ["config.cache"]


def _hide_private_signature(
    app: Sphinx, kind: str, name: str, member: object, *_: object
) -> tuple[str, None] | None:
    """Users never build a result themselves."""
    return ("", None) if member in _RESULTS else None


def setup(app: Sphinx) -> None:
    # numpydoc shows a property's own docstring in place of the fuller one in its class.
    for result in _RESULTS:
        for member in vars(result).values():
            if isinstance(member, property | functools.cached_property):
                member.__doc__ = None
    app.connect("autodoc-process-signature", _hide_private_signature, priority=400)
    app.connect("source-read", _link_to_the_gallery)
