"""Tables, data sets, ids and feature encoding. Host code: nothing here imports JAX."""
