"""Pictures of results and of series."""
