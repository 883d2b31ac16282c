"""The four CP methods that the SIITA paper compares with, in sparse form."""
