"""A log of cars that want a plug at one of three sites, each site a key."""

import random

from tests.support.budgets import at

CONFIG = """\
problem = "welfare"
horizon = 1000
whole = true
completions = {{}}

[columns]
key = "site"
time = "start"
duration = "seconds"
value = "fee"
load.plugs = 1

[keys]
mall.resources.plugs.limit = {mall}
depot.resources.plugs.limit = {depot}
"<b>quiet</b>".resources.plugs.limit = {quiet}
"""
PLUGS = {"mall": 2, "depot": 2, "quiet": 20}


def write_sites(folder):
    """The mall turns more cars away, but the depot's pay far more."""
    rng, rows = random.Random(0), ["site,start,seconds,fee"]
    for i in range(900):
        site = rng.choices(["mall", "depot", "<b>quiet</b>"], [5, 3, 2])[0]
        fee = rng.uniform(1, 2) * (10 if site == "depot" else 1)
        rows.append(f"{site},{at(minutes=10 * i)},{rng.randint(3000, 9000)},{fee:.2f}")
    (log := folder / "cars.csv").write_text("\n".join(rows))
    return log, write_config(folder / "sites.toml")


def write_config(path, **plugs):
    path.write_text(CONFIG.format(**PLUGS | plugs))
    return path
