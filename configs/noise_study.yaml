# For `sdprecon batch`: the 2D uniform phantom, 20 noise realisations at each of 5 betas.
scanner: {preset: d710-2d}
image: {shape: 256, fov_mm: 300}

input:
  phantom: uniform
  simulation:
    counts: 6.8e6
    scatter_fraction: 0.25  # of trues and scatter
    random_fraction: 0.25  # of all counts
    psf_fwhm_mm: 6.59

prior: {gamma: 2, epsilon: 1e-12}
algorithm: {name: auto}  # to convergence, so that beta alone sets the noise

sweep:  # one job for each combination; `sdprecon evaluate` then gives contrast against noise
  input.simulation.seed: 0..19
  prior.beta: [0.025, 0.05, 0.1, 0.2, 0.4]
