# The paper's 2D uniform phantom with hot and cold discs, at high counts.
scanner: {preset: d710-2d}  # 576 detectors of 4 mm, 288 views, strips one detector wide
image: {shape: 256, fov_mm: 300}

input:
  phantom: uniform  # or an image file, with `slice: N`
  simulation:
    counts: 6.8e6
    scatter_fraction: 0.25  # of trues and scatter
    random_fraction: 0.25  # of all counts
    psf_fwhm_mm: 6.59
    seed: 0

model: {support: full}  # the paper solves for every pixel, the corners too
prior: {beta: 0.1, gamma: 2, epsilon: 1e-12}

algorithm:
  name: sdp-p2
  subsets: 24
  iterations: 40
  start: ones
  t: 1e-4
  parameters:  # the paper's, by algorithm and number of subsets
    bsrem:
      24: {lambda0: 1, a: 1/35}
    sdp-p1:
      24: {lambda0: 1, a: 0.5, nu1: 1.8, nu2: 2.5}
    sdp-p2:
      24: {lambda0: 1, a: 0.7, rho: 3, delta1: 7, nu1: 1.4, nu2: 2.3}

output:
  reference: paper  # 1000 iterations of BSREM(24), computed once
