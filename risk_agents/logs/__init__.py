"""Experience from records: the log, its readers, its counts, the estimated model and intervals."""
