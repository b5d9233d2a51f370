"""Writes the tables and the figure of the performance page from results.json."""

import itertools
import math
import re
from pathlib import Path
from typing import Any

from jaxtransfer.plots import style

DOCS = Path(__file__).parents[1] / "docs"
Rows = list[dict[str, Any]]


def number(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if math.isnan(value) else f"{float(f'{value:.3g}'):,g}"


def _markdown(rows: Rows) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *([number(value) for value in row.values()] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _jobs(rows: Rows) -> list[Rows]:
    return [list(group) for _, group in itertools.groupby(rows, lambda row: row["job"])]


def table(rows: Rows) -> str:
    if "contender" in rows[0]:
        return _markdown(
            [
                {
                    "Job": row["job"] if row is group[0] else "",
                    "Contender": row["contender"],
                    "ns per run and step": row["ns"],
                    "Time, against the first": row["ns"] / group[0]["ns"],
                    "Compile (s)": round(row["compile"], 1),
                    "Memory (MB)": round(row["memory"], 0),
                }
                for group in _jobs(rows)
                for row in group
            ]
        )
    names = {"job": "Job", "seconds": "Seconds", "memory": "Peak memory (MB)"}
    return _markdown([{names.get(key, key): value for key, value in row.items()} for row in rows])


def write(results: dict[str, Rows]) -> None:
    page = DOCS / "performance.md"
    text = page.read_text(encoding="utf-8")
    for name, rows in results.items():
        block = f"<!-- {name} -->\n{table(rows)}\n<!-- end -->"
        text = re.sub(rf"<!-- {name} -->.*?<!-- end -->", lambda _, block=block: block, text, flags=re.DOTALL)
    page.write_text(text, encoding="utf-8")
    if {"robust", "batches", "student", "nonlinear", "sizes", "runs"} <= set(results):
        _figure(results)


def _figure(results: dict[str, Rows]) -> None:
    figure, (bars, *sweeps) = style.panels(1, 3)
    jobs = [group for name in ("robust", "batches", "student", "nonlinear") for group in _jobs(results[name])]
    rivals = [min((r for r in g if not r["contender"].startswith("jaxtransfer")), key=lambda r: r["ns"]) for g in jobs]
    ratios = [rival["ns"] / group[0]["ns"] for group, rival in zip(jobs, rivals, strict=True)]
    drawn = bars.barh([f"{r['job']}\nagainst {r['contender']}" for r in rivals], ratios, color=style.COLOURS[2])
    bars.bar_label(drawn, fmt="%.1f×", padding=2, fontsize="small")
    bars.axvline(1, color="black", linewidth=0.8)
    bars.tick_params(axis="y", labelsize="x-small")
    bars.set(xlabel="speed against the fastest alternative", xlim=(0, 1.2 * max(ratios)), ylim=(len(jobs) - 0.5, -0.5))
    for panel, name, label in zip(sweeps, ("sizes", "runs"), ("states", "runs"), strict=True):
        groups = _jobs(results[name])
        x = [int(group[0]["job"].split()[0].replace(",", "")) for group in groups]
        for i, rows in enumerate(zip(*groups, strict=True)):
            panel.loglog(x, [row["ns"] for row in rows], label=rows[0]["contender"], **style.line(i))
        panel.set_xticks(x, [f"{value:,}" for value in x])
        panel.set(xlabel=label, ylabel="ns per run and step", title="Kalman, a model per run")
        panel.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        panel.legend(frameon=False)
    style.save(figure, [DOCS / "figures" / "performance.png"])
