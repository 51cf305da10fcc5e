"""The problem F(u) = 0 as the solve sees it: flat arrays of owned values, and their residuals."""
