"""`jaxtransfer export`."""

from pathlib import Path

from jaxtransfer.cli import runtime
from jaxtransfer.cli.log_flags import LogFile, MotionKind, ProcessNoise, Reading, Time
from jaxtransfer.cli.out_flag import check_file


def export(
    file: LogFile,
    /,
    *,
    source: str,
    out: Path,
    time: Time = None,
    motion: MotionKind = None,
    source_noise: str | None = None,
    process_noise: ProcessNoise = None,
    reading: Reading = None,
) -> None:
    """Write a sensor's predictor table, which filter takes in place of its raw readings.

    Parameters
    ----------
    source
        The sensor's columns, comma-separated. With --series-by, its series.
    out
        The CSV file to write.
    source_noise
        The standard deviation of the sensor's noise, or one for each column. Fitted by default.
    """
    check_file(out)
    from jaxtransfer.recordings.api import export_predictor
    from jaxtransfer.tables import check_not_input, write_table

    check_not_input(out, [file])
    runtime.start_jax()
    table = export_predictor(
        file,
        time=time,
        source=source,
        motion=motion,
        source_noise=source_noise,
        process_noise=process_noise,
        options=reading,
    )
    out.parent.mkdir(parents=True, exist_ok=True)
    write_table(table, out)
    print(f"Wrote {len(table):,} rows to {out}. Give it to 'jaxtransfer filter' as --predictor.")
