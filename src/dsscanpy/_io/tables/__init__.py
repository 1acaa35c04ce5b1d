"""Counts in a table of text, such as a CSV file. Start at `table_reader.py`."""
