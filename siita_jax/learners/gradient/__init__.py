"""Algorithm 1 of the paper, for any model. SIITA is one."""
