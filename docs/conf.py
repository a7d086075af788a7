"""Sphinx configuration. Build the site with ``python scripts/run.py docs``."""

from pathlib import Path

import pymc_vbdiag

project = "pymc-vbdiag"
author = "The pymc-vbdiag developers"
copyright = f"2026, {author}"
version = release = pymc_vbdiag.__version__

# No intersphinx: the build must work without a network.
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "ablog",
    "myst_nb",
    "sphinx_copybutton",
    "sphinxcontrib.bibtex",
]

# The source folder is the repository's root.
root_doc = "docs/index"
include_patterns = ["docs/*.md", "examples/*.ipynb"]
exclude_patterns = [".*", "docs/_build"]

autodoc_typehints = "none"
autosummary_generate = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

myst_enable_extensions = ["amsmath", "colon_fence", "deflist", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"

bibtex_bibfiles = ["references.bib"]
bibtex_default_style = "alpha"
bibtex_reference_style = "author_year"
# Each tutorial lists its own references, and several cite the same paper.
suppress_warnings = ["bibtex.duplicate_citation"]

blog_path = "posts"
blog_title = "Tutorials"
post_auto_image = 0

html_theme = "pymc_sphinx_theme"
html_title = project
html_theme_options = {
    "navbar_end": [],
    "secondary_sidebar_items": ["page-toc"],
    # The theme's own search needs Read the Docs.
    "use_search_override": False,
}
html_context = {"default_mode": "light"}


def write_front_page(app, exception):
    """Send a visitor from the top of the site to the root document, which lies a folder down."""
    if exception is None and app.builder.format == "html":
        redirect = f'<meta http-equiv="refresh" content="0; url={root_doc}.html">'
        Path(app.outdir, "index.html").write_text(f"<!DOCTYPE html>\n{redirect}\n")


def setup(app):
    """Register the hook."""
    app.connect("build-finished", write_front_page)
