"""The network at rest: its diagrams, their fixed points, and the windows that hold terms."""
