"""What follows from the levels: structure factors, neutrons and the static response."""
