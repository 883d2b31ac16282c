"""From typed columns to ids and their features."""
