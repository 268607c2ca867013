"""Tables as people save them. Only `labels` loads without Polars, so import the rest late."""

SUFFIXES = (".csv", ".tsv", ".jsonl", ".parquet", ".xlsx")
