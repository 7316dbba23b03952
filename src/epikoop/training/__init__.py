"""The stage schedule, its optimisers and its checkpoints."""
