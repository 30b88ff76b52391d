"""Sequential Monte Carlo over the shots of one stratum that the decoder gets wrong."""
