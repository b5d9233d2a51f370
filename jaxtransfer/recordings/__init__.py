"""From a sensor log to arrays, estimates and a report."""
