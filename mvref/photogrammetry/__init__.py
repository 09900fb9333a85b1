"""The camera tool: check, refine, export and reconstruct. The paper's method needs nothing from here."""
