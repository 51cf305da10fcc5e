"""The solve that all ways in share: loop, stopping test, predictor and choice of operator."""
