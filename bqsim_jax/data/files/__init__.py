"""Reading CSV, TSV, Excel and Parquet files as people really save them. `table.open_table` is the way in."""
