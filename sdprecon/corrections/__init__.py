"""The physics of attenuation, normalisation, randoms and scatter, on arrays."""
