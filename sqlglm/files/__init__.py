"""Data files as people save them. Each is converted once, into typed Parquet files that a fit then reads."""
