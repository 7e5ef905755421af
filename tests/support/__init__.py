"""Test equipment: reference decoders, test data, real servers and the CUDA stand-in."""
