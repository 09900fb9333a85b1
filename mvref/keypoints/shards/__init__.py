"""Aligning a match graph in pieces that can be stored, resumed and spread over machines."""
