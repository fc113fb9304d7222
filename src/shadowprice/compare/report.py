"""A comparison as one HTML page, which needs no network and no scripts.

The markup is in `templates/`, where every value is escaped.
"""

import base64
import math
from collections.abc import Sequence

from shadowprice.compare import basis, verdict
from shadowprice.compare.comparison import Comparison, KeyStanding, Standing
from shadowprice.compare.versus import WhatIf
from shadowprice.compare.worth import Limit
from shadowprice.errors import UsageError
from shadowprice.formats.text.escaping import printable
from shadowprice.formats.text.figures import figure

try:
    import jinja2

    from shadowprice.compare.plots import BLUE, GREY, plots
except ModuleNotFoundError as error:
    raise UsageError(
        f"--report needs {error.name}, which comes with shadowprice[compare]"
    ) from None

# Every report starts this way, which is how an earlier one is known.
SIGNATURE = '<!doctype html>\n<meta name="generator" content="shadowprice compare">\n'
PLOTTED_KEYS = 6


def render(
    comparison: Comparison, limits: Sequence[Limit] = (), what_ifs: Sequence[WhatIf] = ()
) -> str:
    """The whole page."""
    template = _environment().get_template("report.html")
    return SIGNATURE + template.render(
        comparison=comparison,
        limits=limits,
        what_ifs=what_ifs,
        problems={key.key: key.problem for key in comparison.keys},
        guessed=basis.guessed(comparison.config.provenance),
        account=basis.account(comparison),
        keys=sorted(comparison.keys, key=_shortfall, reverse=True),
        plotted=[(key, plots(key)) for key in comparison.keys if key.traces],
    )


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("shadowprice.compare"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.globals.update(verdict=verdict, bar_percent=_bar_percent, blue=BLUE, grey=GREY)
    environment.filters.update(
        base64=lambda data: base64.b64encode(data).decode(),
        integer="{:,}".format,
        number=figure,
        roughly=lambda number: figure(float(f"{number:.3g}")),
        printable=printable,
    )
    return environment


def _shortfall(key: KeyStanding) -> tuple[int, float]:
    """How far the configured policy is from the optimum: in jobs not placed, then as a share."""
    own, _ = verdict.contenders(key)
    return own.unplaced, 0.0 if own.ratio is None else abs(own.ratio - 1)


def _bar_percent(objective: float, standing: Standing) -> float:
    """The length of an objective's bar, where the largest finite one in its table has 100."""
    objectives = [score.objective for score in standing.scores.values()]
    sizes = [0.0, standing.best.bound or 0.0, *objectives]
    longest = max(filter(math.isfinite, sizes)) or 1.0
    return 100 * min(max(objective / longest, 0.0), 1.0)
