# One bed position over the heart and the liver, with the model that clinics use, on the D710.
scanner: {preset: d710}  # 24 rings, 288 views x 381 bins x 553 planes
image: {shape: 192, fov_mm: 525}  # 47 slices of 3.27 mm

input:
  phantom: torso
  simulation:
    axial_centre_mm: -57.225  # bed 4 of whole_body.yaml
    counts: 4.5e7
    scatter_fraction: 0.3
    scatter_model: compton
    random_fraction: 0.25
    psf_fwhm_mm: 4.5
    efficiency_spread: 0.1
    seed: 0

model: {psf_fwhm_mm: 4.5}
prior: {beta: 2, gamma: 2, kappa: computed}  # this beta gives 10 % noise in the liver

algorithm:
  before:
    - {name: osem, iterations: 2}
  name: sdp-p2
  subsets: 24
  iterations: 25
  parameters:  # bsrem is the clinical schedule; docs/validation/reproduction.md says how sdp-p2 was tuned
    bsrem:
      24: {lambda0: 2, a: 1/5}
    sdp-p2:
      24: {lambda0: 0.629, a: 0.567, rho: 3.25, delta1: 3.78, delta2: 3.78, nu1: 1.2, nu2: 2.09, j0: 0}
