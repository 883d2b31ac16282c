"""The settings of the Sphinx site that `make docs` builds."""

import re

from siita_jax import __version__
from siita_jax.cli.flags import READING, VERBS

project, release = "siita-jax", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
html_theme, html_title, html_show_copyright = "furo", f"siita-jax {release}", False
html_static_path, html_css_files = ["style.css"], ["style.css"]
default_role, myst_heading_anchors, nb_render_markdown_format = "literal", 3, "myst"
smartquotes_action = "D"  # Dashes only: a curly quote could not be pasted into code.
autodoc_member_order, autodoc_typehints, autodoc_preserve_defaults = "bysource", "none", True
napoleon_use_ivar, napoleon_use_rtype = True, False
nb_execution_mode = "off"  # The notebooks keep their outputs, and the tests compare those with a fresh run.


def flag_table(flags, required=()):
    def default(flag):
        if flag.name in required:
            return "required"
        shown = ",".join(flag.default) if isinstance(flag.default, list) else flag.default
        return "" if shown in (None, "") else f"`{shown}`"

    meanings = (re.sub(r"--\w+", r"`\g<0>`", flag.help) for flag in flags)
    rows = (f"| `--{flag.name}` | {meaning} | {default(flag)} |" for flag, meaning in zip(flags, meanings))
    return "\n".join(["| Flag | Meaning | Default |", "|---|---|---|", *rows])


def command_reference():
    for name, verb in VERBS.items():
        yield from (f"## {name}", verb.summary, f"```sh\nsiita {name} {verb.example}\n```")
        for title, flags in verb.groups.items():
            if flags is READING:
                yield "It also takes [the flags for reading a table](#reading-a-table)."
            else:
                yield from [f"**{title}**"] * (title != "Flags") + [flag_table(flags, verb.required)]
    yield from ("## Reading a table", "[Files, ids and dates](files.md) explains these.", flag_table(READING))


def add_flags(app, name, source):
    source[0] = source[0].replace("<!-- flags -->", "\n\n".join(command_reference()))


def link_pages(app, what, name, found, options, lines):
    lines[:] = [re.sub(r"docs/([\w-]+)\.md", r":doc:`\1`", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("source-read", add_flags)
