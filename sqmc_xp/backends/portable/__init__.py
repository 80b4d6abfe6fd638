"""The kernels in the array API standard alone. Every override is held to these."""
