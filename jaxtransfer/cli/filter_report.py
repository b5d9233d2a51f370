"""The report of `jaxtransfer filter`, for the terminal."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

_TRUST_MARKS, _MOST_FAILURES = 20, 6


def show(report: dict[str, Any], out: Path) -> None:
    console = Console(markup=False, highlight=False, emoji=False)

    def say(line: str) -> None:
        console.print(line.encode(console.encoding, "replace").decode(console.encoding), soft_wrap=True)

    for account in report["files"]:
        say(_file(account))
    for column, settings in zip(report["columns"], report["settings"]["columns"], strict=True):
        say(f"\n{column['name']}: {_motion(settings['sensor'])}, {_count(column['outliers'], 'outlier')}")
        for line in (*_calibration(column, settings), *_trust(column), *_failures(column["failures"])):
            say(f"  {line}")
    if any(column["rmse"] for column in report["columns"]):
        table = _errors(report)
        # Wrapped lines are a nuisance, but cut numbers would mislead.
        console.width = 10**4
        with console.capture() as text:
            console.print(table)
        say("\n" + text.get().rstrip())
    if not all(settings["calibrated"] for settings in report["settings"]["columns"]):
        lacking = "a calibration" if any(column["rmse"] for column in report["columns"]) else "a reference"
        say(f"\nWithout {lacking}, the _sd columns cover {_covered(report)}.")
    say(f"\nWrote {'smoothed ' * report['smooth']}estimates.csv, report.json, settings.json and figure.png in {out}")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _file(account: dict[str, Any]) -> str:
    how = [f"{key} {account[key]!r}" for key in ("member", "sheet", "delimiter") if account.get(key)]
    how += ["decimal commas"] * ("," in account.get("decimal", {}).values())
    how = [account.get("encoding") or account["format"], *how, f"times as {account['time']['form']}"]
    how += [f"zone {account['timezone']}"] if "timezone" in account else []
    lines = [f"Read {_count(account['rows'], 'row')} of {account['source']} ({', '.join(how)})"]
    if skipped := [f"{entry['count']:,} ({reason})" for reason, entry in account["skipped"].items()]:
        lines.append(f"  skipped rows: {', '.join(skipped)}")
    return "\n".join(lines)


def _motion(sensor: dict[str, Any]) -> str:
    return f"{sensor['motion']} motion, process noise {sensor['process_sd']:.3g}"


def _covered(report: dict[str, Any]) -> str:
    if any(len(column["calibration"]) > 1 for column in report["columns"]):
        return "noise and the sensors' disagreement, but not an error that they share"
    return "noise, but not a bias or a slow error of the target"


def _calibration(column: dict[str, Any], settings: dict[str, Any]) -> Iterator[str]:
    if not column["calibration"]:
        yield f"settings of version 1: noise {settings['sensor']['noise_sd']:.3g}, offset {settings['offset']:+.3g}"
    datum = "truth" if settings["calibrated"] else column["name"]
    for k, sensor in enumerate(column["calibration"]):
        parts = [f"noise {sensor['noise_sd']:.3g}"]
        if k or settings["calibrated"]:
            sign = "-" if sensor["offset"] < 0 else "+"
            parts.insert(0, f"reads {sensor['gain']:.4g} x {datum} {sign} {abs(sensor['offset']):.4g}")
        if sensor["slow_sd"] and sensor["slow_seconds"]:
            parts.append(f"slow error {sensor['slow_sd']:.2g} over {_seconds(sensor['slow_seconds'])}")
        if sensor["delay"]:
            parts.append(f"delay {_seconds(sensor['delay'])}")
        yield f"{sensor['name']}: {', '.join(parts)}"
    if settings["calibrated"] and column["calibration"] and not 0.8 < column["calibration"][0]["gain"] < 1.25:
        yield f"the estimate is in the unit of the reference, though it is named {column['name']}"
    if share := (settings.get("regression") or {}).get("share"):
        yield f"regression has a share of {share:.0%} in the estimate"


def _seconds(seconds: float) -> str:
    unit, length = next((pair for pair in (("h", 3600), ("min", 60)) if abs(seconds) >= 2 * pair[1]), ("s", 1))
    return f"{float(f'{seconds / length:.2g}'):g} {unit}"


def _trust(column: dict[str, Any]) -> Iterator[str]:
    scores = column["rmse"] or {}
    verb = "is used" if (scores.get("transfer") or 0) > (scores.get("isolated") or 0) else "helps"
    for source in column["sources"]:
        if not source["used"]:
            yield f"{source['name']} is not used: too little shows that it follows the same quantity"
            continue
        size = -(-len(source["trust"]) // _TRUST_MARKS)
        stretches = [source["trust"][first : first + size] for first in range(0, len(source["trust"]), size)]
        marks = "".join(str(round(9 * sum(stretch) / len(stretch))) for stretch in stretches)
        yield f"{source['name']} {verb}, with trust over time, 0 to 9: {marks} (mean {source['mean_trust']:.0%})"


def _failures(failures: list[dict[str, Any]]) -> Iterator[str]:
    """The longest few, in order of time."""
    longest = sorted(failures, key=lambda failure: -failure["rows"])[:_MOST_FAILURES]
    for failure in (failure for failure in failures if failure in longest):
        when = f"from {failure['from']} to {failure['to']}"
        if failure["sensor"] is None:
            yield f"the sensors disagreed {when}, and cannot tell which of them failed"
        else:
            yield f"{failure['sensor']} was {failure['kind']} {when}"
    if len(failures) > len(longest):
        yield "shorter episodes are in report.json"


def _errors(report: dict[str, Any]) -> Table:
    rows = [(column["name"], column["rmse"]) for column in report["columns"] if column["rmse"]]
    if len(rows) > 1 and report["rmse"]:
        rows.append(("together", report["rmse"]))
    sources = len(rows[0][1]["raw_sources"])
    keys = [
        key for key in ("regression", "isolated", "transfer", "smoothed") if any(r[key] is not None for _, r in rows)
    ]
    headings = ["raw target", *("raw source" + f" {k + 1}" * (sources > 1) for k in range(sources)), *keys]
    table = Table("Held-out RMSE", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right")
    for name, scores in rows:
        values = [scores["raw_target"], *scores["raw_sources"], *(scores[key] for key in keys)]
        table.add_row(name, *("-" if value is None else f"{value:.3g}" for value in values))
    return table
