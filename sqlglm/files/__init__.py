"""CSV and Excel files as people save them. Each is parsed once, into typed Parquet files that the passes then read."""
