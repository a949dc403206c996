"""Product states of a model: its mean field, and the cells and frames of its orders."""
