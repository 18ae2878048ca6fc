"""What everything else builds on: argument checks, errors, arrays, threads and strings."""
