"""`Environment`, and the observables that users ask of it."""
