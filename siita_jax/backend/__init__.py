"""How the mathematics is run: on NumPy with small kernels, or as whole programs. Only this folder asks which."""
