"""Which cell states change between conditions."""
