"""From answers back to tables and files."""
