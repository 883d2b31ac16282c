"""Ids without entries, placed among the known ones by their side information."""
