"""The check: some rows are held out the way the model will be asked, and it is scored beside the simple answers."""
