"""hloc's feature and match files."""
