"""What users get back: data, files and plots. It needs no solver."""
