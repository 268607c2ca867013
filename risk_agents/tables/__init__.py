"""Tables as people save them. These modules load Polars, so the core imports them late."""

SUFFIXES = (".csv", ".tsv", ".jsonl", ".parquet", ".xlsx")
