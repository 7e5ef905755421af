"""Received values → the integers that the trellis works on."""
