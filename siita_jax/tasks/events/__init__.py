"""Tables whose rows say only that something happened, such as clicks."""
