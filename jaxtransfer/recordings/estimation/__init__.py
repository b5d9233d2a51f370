"""From arrays of readings to an estimate, one column at a time. Nothing here knows of files."""
