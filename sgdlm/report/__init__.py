"""One self-contained HTML page about a store or a study."""

from jinja2 import Environment, PackageLoader, StrictUndefined
from threadpoolctl import threadpool_limits

from sgdlm.errors import InputError
from sgdlm.report import levels, sections
from sgdlm.report.stress import stress_section
from sgdlm.report.subject import read_subject
from sgdlm.store.durable import replace_file
from sgdlm.store.root import StorePath, local_path
from sgdlm.values.kinds import kind_of

__all__ = ["write_report"]

_PAGES = {"market": sections, "scaled": levels}


def write_report(source: StorePath, out: StorePath, *, historical: bool = False) -> None:
    """Describe `source`, a store or a study's folder, in the HTML file `out`, which is replaced whole.

    A `historical` store, like a study, is not expected to be up to date.
    """
    page = local_path(out)
    if page.suffix.lower() not in (".html", ".htm") or page.is_dir():
        raise InputError(f"{page}: a report is an HTML file. Give a file name that ends in .html.")
    # The matrices are small: more threads gain nothing, and on a busy machine they wait on each other.
    with threadpool_limits(1):
        subject = read_subject(local_path(source), historical)
    environment = Environment(
        loader=PackageLoader(__name__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    store = subject.lead.store
    kind = kind_of(store)
    content = _PAGES[kind.report]
    parts = content.build(subject)
    if not subject.is_study and store.attrs["model"] == "sgdlm" and "risk" not in kind.refusals:
        parts.insert(1, stress_section(source))
    text = environment.get_template("page.html").render(
        subject=subject,
        kind=kind,
        verdict=content.verdict(subject),
        headlines=content.headlines(subject),
        sections=parts,
    )
    page.parent.mkdir(parents=True, exist_ok=True)
    replace_file(page, text.encode())
