"""Parquet files, read by arro3, which is a fifth the size of pyarrow."""
