"""Other programs' camera files, one module for each."""
