"""The templates of HTML, and a model's summary as a notebook shows it. Jinja escapes all text."""

from functools import cache

import jinja2

from linkfit.report import formatting, summary
from linkfit.results.record import Record

_MOST_COEFFICIENTS = 40


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.globals |= {"rows_of": formatting.rows_of, "cell": formatting.cell, "is_text": formatting.is_text}
    environment.globals |= {"zip": zip}
    return environment


def fragment(record: Record) -> str:
    template = templates().get_template("notebook.html")
    return template.render(
        title=summary.TITLES[record.algorithm],
        facts=summary.facts(record),
        sections=summary.sections(record, _MOST_COEFFICIENTS),
        warnings=record.warnings,
    )
