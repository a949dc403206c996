"""Where an `Excitation` gets its levels: one provider for each kind of state."""
