# The paper's 2D brain at high counts.
scanner: {preset: d710-2d}  # 576 detectors of 4 mm, 288 views, strips one detector wide
image: {shape: 256, fov_mm: 300}

input:
  phantom: brain  # or an image file, with `slice: N`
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
      12: {lambda0: 1, a: 1/400}
      24: {lambda0: 1, a: 1/35}
    sdp-p1:
      12: {lambda0: 1, a: 1/13, nu1: 1.6, nu2: 2.4}
      24: {lambda0: 1, a: 0.35, nu1: 1.6, nu2: 2.4}
    sdp-p2:
      12: {lambda0: 1, a: 1/5, rho: 5, delta1: 5, nu1: 0.8, nu2: 2.2}
      24: {lambda0: 1, a: 0.45, rho: 4, delta1: 3, nu1: 0.8, nu2: 1.8}
    sdp-m1:
      12: {lambda0: 1, a: 1/50}
      24: {lambda0: 1, a: 1/6}
    sdp-m2:
      12: {lambda0: 1, a: 1/15, rho: 3, delta1: 1}
      24: {lambda0: 1, a: 1/5, rho: 2.6, delta1: 0.5}

output:
  reference: paper  # 1000 iterations of BSREM(24), computed once
