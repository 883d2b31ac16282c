"""The `siita` command: flags in, files out."""
