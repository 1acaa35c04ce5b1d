"""The only code that knows AnnData keys: reading, checking and writing."""
