"""The `torchpeps` command."""
