"""What a kernel does for each JAX primitive. Importing a family's module enters its rules."""
