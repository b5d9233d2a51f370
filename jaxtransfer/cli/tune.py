"""`jaxtransfer tune`."""

from pathlib import Path
from typing import Literal

from jaxtransfer.cli import runtime
from jaxtransfer.cli.out_flag import check_folder


def tune(
    study: str,
    /,
    *,
    out: Path,
    runs: int | None = None,
    seed: int | None = None,
    filter: str | None = None,
    parameters: str | None = None,
    objective: Literal["error", "likelihood"] | None = None,
    over: Literal["point", "mean", "worst"] | None = None,
    steps: int | None = None,
) -> None:
    """Tune a filter of a study by gradient, and write settings.json, scores.csv and a figure.

    Options that are not given come from the study's tune table.

    Parameters
    ----------
    study
        A bundled study's name, or a TOML file.
    out
        The output folder.
    runs
        The number of runs, of which some are held out for the scores.
    seed
        The random seed, in place of the study's.
    filter
        The label of the filter to tune. The default is the last one with a Robust rule.
    parameters
        The numbers to tune, comma-separated. The default is alpha,beta.
    objective
        The error against the truth, or the likelihood of the target's own observations.
    over
        Tune each grid point, or one setting for the mean or the worst case over the grid.
    steps
        Steps of the optimiser.
    """
    check_folder(out)
    runtime.start_jax()
    from jaxtransfer.cli import study_tables
    from jaxtransfer.plots import descent, style
    from jaxtransfer.studies import study_tuning
    from jaxtransfer.tables import write_table

    names = None if parameters is None else [name.strip() for name in parameters.split(",")]
    options = {"runs": runs, "filter": filter, "parameters": names, "objective": objective, "over": over}
    outcome = study_tuning.tune(study, seed=seed, progress=True, steps=steps, **options)
    out.mkdir(parents=True, exist_ok=True)
    outcome.settings.save(out / "settings.json")
    write_table(outcome.scores, out / "scores.csv")
    figure = descent.tuning(outcome.example, points=14)
    point = ", ".join(f"{axis} = {study_tables.number(value)}" for axis, value in outcome.example_point.items())
    figure.suptitle(f"{outcome.label} at {point}" if point else outcome.label, parse_math=False)
    style.save(figure, [out / "figure.png", out / "figure.pdf"])
    title = f"{outcome.label}: loss on held-out runs when tuned, at the start and isolated"
    study_tables.show(title, list(outcome.scores.columns), outcome.scores.to_numpy().tolist())
    if failed := int((outcome.scores["tuned"] >= outcome.scores["start"]).sum()):
        print(f"In {failed} of {len(outcome.scores)} rows, tuning did no better than the start.")
    print(f"Wrote settings.json, scores.csv, figure.png and figure.pdf in {out}")
