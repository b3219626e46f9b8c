# The ACR phantom on the whole D710, by the paper's non-TOF protocol.
scanner: {preset: d710}  # 24 rings, 288 views x 381 bins x 553 planes
image: {shape: 256, fov_mm: 700}  # 47 slices of 3.27 mm

input:
  phantom: acr
  simulation:
    counts: 4e7
    scatter_fraction: 0.3
    random_fraction: 0.25
    psf_fwhm_mm: 4.5
    efficiency_spread: 0.1
    seed: 0

prior: {beta: 4, gamma: 2}  # the paper's 350 is on the vendor's scale; see docs/method.md

# The paper's steps are long for these data: they stop short of the minimiser, and leave a few dark
# voxels. `--set 'algorithm={}'` runs auto instead, which converges, and sooner.
algorithm:
  before:
    - {name: osem, iterations: 2}
  name: sdp-p2
  subsets: 24
  iterations: 25
  parameters:  # the paper's non-TOF rows; its bsrem row is the clinical schedule
    bsrem:
      24: {lambda0: 2, a: 1/5}
    sdp-p2:
      24: {lambda0: 1.6, a: 1/4, rho: 2.2, delta1: 0.1, delta2: 1.6, nu1: 0.6, nu2: 1.25, j0: 0}
