"""Channel files: formats, variables, axes, writing, and what `mtcpd-denoise` reports."""
