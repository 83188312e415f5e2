"""Parquet files that are read where they lie, in the places that the operator names."""
