"""Files. This layer deals in NumPy arrays and plain data, and never runs code from a file."""
