"""The physics of attenuation, normalisation and randoms, on arrays."""
