"""`jaxtransfer filter`."""

from pathlib import Path
from typing import Any

from jaxtransfer.cli import runtime
from jaxtransfer.cli.log_flags import LogFile, MotionKind, ProcessNoise, Reading, Time
from jaxtransfer.cli.out_flag import check_folder


def filter(
    file: LogFile,
    /,
    *,
    target: str,
    out: Path,
    time: Time = None,
    source: list[str] | None = None,
    source_file: list[Path] | None = None,
    source_time: list[str] | None = None,
    predictor: list[Path] | None = None,
    reference: str | None = None,
    motion: MotionKind = None,
    smooth: bool = False,
    no_guard: bool = False,
    target_noise: str | None = None,
    source_noise: list[str] | None = None,
    process_noise: ProcessNoise = None,
    settings: Path | None = None,
    reading: Reading = None,
) -> None:
    """Estimate a quantity from a log of its sensors: calibrate them, fuse them, and watch for failures.

    Parameters
    ----------
    target
        The columns to estimate, comma-separated. With --series-by, the series.
    out
        The folder for estimates.csv, report.json, settings.json and figure.png.
    source
        Another sensor's columns, one for each of the target's. May repeat.
    source_file
        The file that holds the source, if not FILE. Give it once, or once for each --source.
    source_time
        Its time column, if not the same as --time. Likewise.
    predictor
        A table from the export command, as a source. May repeat.
    reference
        Columns of true values, blank where unknown. They calibrate, and are never observations.
    smooth
        Let each estimate use later readings too.
    no_guard
        Do not watch for a sensor that fails: keep using all of them.
    target_noise
        The standard deviation of the target's noise, or one for each column. Fitted by default.
    source_noise
        The same for the source. Give it once, or once for each --source.
    settings
        The settings.json of an earlier run, to use in place of a fit; or that of the tune command.
    """
    check_folder(out)
    from jaxtransfer.cli import filter_report
    from jaxtransfer.recordings.api import filter_log
    from jaxtransfer.recordings.result import outputs

    outputs(out, [file, *(source_file or ()), *(predictor or ())], settings)
    runtime.start_jax()
    result = filter_log(
        file,
        time=time,
        target=target,
        source=_sources(file, source or [], source_file, source_time),
        predictor=predictor or (),
        reference=reference,
        motion=motion,
        smooth=smooth,
        guard=not no_guard,
        target_noise=target_noise,
        source_noise=source_noise,
        process_noise=process_noise,
        settings=settings,
        options=reading,
    )
    result.save(out)
    filter_report.show(result.report, out)


def _sources(file: Path, columns: list[str], files: list[Path] | None, times: list[str] | None) -> list[Any]:
    from jaxtransfer.recordings.inputs import OneSource, SourceLog

    def for_each(values: list[Any] | None, flag: str, default: Any) -> list[Any]:
        if values and (not columns or len(values) not in (1, len(columns))):
            raise ValueError(f"{flag} needs --source, and is given once or once for each --source.")
        values = values or [default]
        return values * len(columns) if len(values) == 1 else values

    places = zip(columns, for_each(files, "--source-file", file), for_each(times, "--source-time", None), strict=True)
    return [OneSource(c) if path == file and not time else SourceLog(path, c, time=time) for c, path, time in places]
