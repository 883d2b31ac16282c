"""Tables in which each combination of ids is read again and again."""
