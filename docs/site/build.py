"""Build the manual as a site in build/docs, from the Markdown, docstrings and stored notebooks.

It needs no network and runs no notebook. Any warning, such as a broken link, fails the build.
"""

import inspect
import re
import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import build_main
from sphinx.ext.napoleon import Config, NumpyDocstring

import innobayes as ib
from innobayes.inference.estimators import registered

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SOURCE, SITE = ROOT / "build" / "docs-source", ROOT / "build" / "docs"
MODULES = {
    "ib": ("innobayes", ib),
    "dp": ("innobayes.data_prep", ib.data_prep),
    "ib.examples": ("innobayes.examples", ib.examples),
}
# The other members of a model serve the estimators, and the page on architecture has them.
MODEL_MEMBERS = "build, with_graph, simulate, replace, dropped, paper"


def write(name, text):
    (SOURCE / name).parent.mkdir(parents=True, exist_ok=True)
    (SOURCE / name).write_text(text, encoding="utf-8")


def toctree(pages, caption=""):
    options = f":caption: {caption}\n" * bool(caption)
    return "\n```{toctree}\n:hidden:\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def append(name, text):
    write(name, (SOURCE / name).read_text(encoding="utf-8") + text)


def gather():
    """Copy the pages. The README's tables give the order of the site's menu."""
    shutil.rmtree(SOURCE, ignore_errors=True)
    for folder in ("docs", "notebooks"):
        left_out = shutil.ignore_patterns("site", ".*", "*.py", "results")
        shutil.copytree(ROOT / folder, SOURCE / folder, ignore=left_out)
    for name in ("README.md", "CONTRIBUTING.md", "LICENSE", "CITATION.cff"):
        shutil.copy(ROOT / name, SOURCE)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    for caption, section in re.findall(r"^### (.*?)\n(.*?)(?=^#|\Z)", readme, re.S | re.M):
        pages = re.findall(r"^\| \[.*?\]\((.*?)\.md\)", section, re.M)
        readme += toctree(pages, caption)
    write("index.md", readme)
    (SOURCE / "README.md").unlink()
    for page in SOURCE.rglob("*.md"):
        text = page.read_text(encoding="utf-8")
        page.write_text(text.replace("../README.md", "../index.md"), encoding="utf-8")
    append("notebooks/README.md", toctree([x.stem for x in sorted(ROOT.glob("notebooks/*.ipynb"))]))
    # A page such as validation.md or models/system.md leads to those that bear its name.
    for page in sorted((SOURCE / "docs").rglob("*.md")):
        below = [*page.parent.glob(f"{page.stem}/*.md"), *page.parent.glob(f"{page.stem}-*.md")]
        below = [x for x in below if f"{x.relative_to(SOURCE).as_posix()})" not in readme]
        if below:
            names = sorted(x.relative_to(page.parent).with_suffix("").as_posix() for x in below)
            append(page, toctree(names))


def entry(path, thing):
    if not inspect.isclass(thing):
        return f".. autofunction:: {path}\n"
    if issubclass(thing, Exception):
        return f".. autoexception:: {path}\n"
    if issubclass(thing, ib.Model):
        own = [name for name in MODEL_MEMBERS.split(", ") if name in vars(thing)]
        return f".. autoclass:: {path}\n" + f"   :members: {', '.join(own)}\n" * bool(own)
    return f".. autoclass:: {path}\n   :members:\n   :inherited-members:\n"


def page(name, title, body):
    write(f"docs/reference/{name}.rst", f"{title}\n{'=' * len(title)}\n\n{body}")
    return f"reference/{name}"


def reference():
    """A page for each public name and for each model's methods, listed on reference.md."""
    listing, pages, seen = "", [], set()
    for short, (path, module) in MODULES.items():
        listing += f"\n## `{path}`\n\n| Name | What it is |\n|---|---|\n"
        for name in module.__all__:
            if callable(thing := getattr(module, name)) and thing not in seen:
                seen.add(thing)
                # The suffix keeps Fit and fit apart on file systems that ignore case.
                file = f"{short}.{name}" + "-class" * inspect.isclass(thing)
                pages.append(page(file, f"{short}.{name}", entry(f"{path}.{name}", thing)))
                summary = inspect.getdoc(thing).splitlines()[0].replace("|", r"\|")
                listing += f"| [`{name}`]({pages[-1]}.rst) | {summary} |\n"
    listing += "\n## The methods of `fit`\n\n| Model | Methods |\n|---|---|\n"
    for model, methods in registered().items():
        title = "Every model" if model is ib.Model else model.__name__
        body = "\n".join(describe(name, method.function) for name, method in methods.items())
        pages.append(page(f"methods.{model.__name__}", f"{title}: methods", body))
        listing += f"| [{title}]({pages[-1]}.rst) | `{'`, `'.join(methods)}` |\n"
    append("docs/reference.md", listing + toctree(pages))


def describe(name, function):
    options = list(inspect.signature(function).parameters.values())[2:]
    call = "".join(f", {each.name}={each.default!r}" for each in options)
    text = NumpyDocstring(inspect.getdoc(function), Config(napoleon_use_param=False))
    return f"{name}\n{'-' * 20}\n\n``ib.fit(model, {name!r}{call})``\n\n{text}\n"


if __name__ == "__main__":
    gather()
    reference()
    shutil.rmtree(SITE, ignore_errors=True)
    status = build_main(["-q", "-W", "--keep-going", "-c", str(HERE), str(SOURCE), str(SITE)])
    print(f"The manual is in {SITE / 'index.html'}" if not status else "The manual has faults.")
    sys.exit(status)
