"""Self-contained pages and tables of text."""
