"""Group the pages, which themselves hold nothing that only Sphinx can read."""

import re
import shutil
from pathlib import Path

GENERATED = "docs/generated"

#: Each section's groups of pages in docs/. A page that is not named here goes under `OTHER`.
OTHER = "Other topics"
SECTIONS = {
    "Manual": {
        "Fitting a model": ["choosing", "formulas", "methods", "assays", "results"],
        "Progression and surrogates": ["prediction", "surrogacy", "trials"],
        "Data in, reports out": ["data", "reports", "command"],
        OTHER: ["studies", "equivalents"],
    },
    "Evidence": {"Accuracy and speed": ["validation", "paper", "performance"]},
    "Contributing": {"The code": ["architecture"]},
}


def write(app, name, text):
    """Write a generated page, unless it is there already, so that Sphinx need not read it again."""
    path = Path(app.srcdir, GENERATED, name)
    path.parent.mkdir(exist_ok=True)
    if not path.exists() or path.read_text("utf-8") != text:
        path.write_text(text, "utf-8")
    app.generated.add(path)


def heading(title, rule="="):
    return f"{title}\n{rule * len(title)}\n\n"


def toctree(caption, pages, option=":titlesonly:"):
    entries = "".join(f"   /{page}\n" for page in pages)
    return f".. toctree::\n   :caption: {caption}\n   {option}\n\n{entries}\n" if pages else ""


def _by_number(path):
    """Put notebook 10 after notebook 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(4), path.name)


def write_sections(app):
    app.generated = set()
    root = Path(app.srcdir)
    present = {path.stem for path in root.glob("docs/*.md")}
    named = {name for groups in SECTIONS.values() for names in groups.values() for name in names}
    for title, groups in SECTIONS.items():
        text = heading(title)
        for caption, names in groups.items():
            unnamed = sorted(present - named) if caption == OTHER else []
            text += toctree(caption, [f"docs/{n}" for n in names + unnamed if n in present])
        write(app, f"{title.lower()}.rst", text)
    notebooks = sorted(root.glob("notebooks/*.ipynb"), key=_by_number)
    course = (
        heading("Course") + "To run these yourself, open the ``notebooks`` folder of a clone.\n\n"
    )
    course += toctree("Notebooks", [f"notebooks/{path.stem}" for path in notebooks])
    write(app, "course.rst", course + toctree("Data", ["data/README", "notebooks/data/README"]))


def remove_stale(app):
    for path in set(Path(app.srcdir, GENERATED).iterdir()) - app.generated:
        path.unlink()


def adapt(app, docname, source):
    """Give the front page its menu, and send a link to the notebooks' folder to the course."""
    source[0] = re.sub(r"\]\((\.\./)?notebooks/?\)", f"](/{GENERATED}/course.rst)", source[0])
    if docname == app.config.root_doc:
        first = [f"{GENERATED}/{name}" for name in ("manual", "course", "reference", "evidence")]
        menu = "\n".join([*first, "CHANGELOG", f"{GENERATED}/contributing"])
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{menu}\n```\n"


def write_index(app, error):
    """A web server looks for index.html."""
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("builder-inited", write_sections, priority=100)
    app.connect("builder-inited", remove_stale, priority=300)
    app.connect("source-read", adapt)
    app.connect("build-finished", write_index)
    return {"parallel_read_safe": True}
