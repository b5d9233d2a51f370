"""`jaxtransfer example`."""

from pathlib import Path

from jaxtransfer.cli.out_flag import check_file


def example(*, out: Path, rows: int = 1200, seed: int = 0) -> None:
    """Write a made-up log of a tank's level, to try the filter command on.

    Parameters
    ----------
    out
        The CSV file to write.
    rows
        The length of the log.
    seed
        The random seed.
    """
    check_file(out)
    from jaxtransfer.recordings.example import example_log
    from jaxtransfer.tables import limits, write_table

    limits.check_size(str(out), rows=rows)
    table = example_log(rows, seed=seed)
    out.parent.mkdir(parents=True, exist_ok=True)
    write_table(table, out)
    print(f"Wrote {rows:,} rows to {out}, with the columns {', '.join(table.columns)}.")
