"""What a computation needs of its surroundings: input checks, warnings, progress and memory."""
