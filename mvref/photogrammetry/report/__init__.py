"""The parts of the pages about cameras."""
