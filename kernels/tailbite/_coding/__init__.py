"""What was sent: the options, the code's trellis, its framing and CRC, and the encoder."""
